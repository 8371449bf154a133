//! A loan's PD and recovery in each year of its life, with the ties that it has today.

use tailwatch_risk::book::BookView;
use tailwatch_risk::portfolio::Party;

use crate::book::LoanPart;

/// Each given survival until then. Contagion adds to each year what it adds to the first.
pub fn yearly_pds(book: &BookView, obligor: u32, years: usize) -> Vec<f64> {
    let position = &book.positions[obligor as usize];
    let escape = party(book, obligor)
        .filter(|party| party.upstream.is_some() && position.total_pd < 1.0)
        .map(|party| (1.0 - book.model.party_pd(party)) / (1.0 - position.total_pd));
    let with_contagion = |pd: f64| escape.map_or(pd, |escape| 1.0 - (1.0 - pd) * escape);
    book.model.yearly_pds(position, years).into_iter().map(with_contagion).collect()
}

/// A guarantor pays if it has survived the earlier years, and does not default with the borrower. The chance of that is today's.
pub fn yearly_recoveries(book: &BookView, loan: &LoanPart, years: usize) -> Vec<f64> {
    let lgd = loan.loss_terms.shares(&book.catalog).loss;
    let parties = |guarantor: u32| {
        let member = book.positions[loan.obligor as usize].seat.as_ref()?.member();
        Some((&member.party, member.guarantors.iter().find(|party| party.obligor == guarantor)?))
    };
    let Some((guarantee, (borrower, guarantor))) =
        loan.guarantee.and_then(|guarantee| Some((guarantee, parties(guarantee.guarantor)?)))
    else {
        return vec![1.0 - lgd; years];
    };

    let pd = book.model.party_pd(borrower).max(f64::MIN_POSITIVE);
    let mut pays = 1.0 - (book.model.joint_party_pd(borrower, guarantor) / pd).clamp(0.0, 1.0);
    let mut recoveries = Vec::with_capacity(years);
    for guarantors_pd in yearly_pds(book, guarantee.guarantor, years) {
        recoveries.push(1.0 - lgd * (1.0 - guarantee.share * pays));
        pays *= 1.0 - guarantors_pd;
    }
    recoveries
}

fn party(book: &BookView, obligor: u32) -> Option<&Party> {
    Some(&book.positions[obligor as usize].seat.as_ref()?.member().party)
}
