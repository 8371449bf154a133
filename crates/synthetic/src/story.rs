//! The demo's plot. It repeats every minute and leaves the book as it found it, so it can run for hours.

use tailwatch_monitor::book::wire::Body;

use crate::bank::Bank;

const CYCLE_SECONDS: u64 = 60;
const LARGE_DEAL: f64 = 190e6;
const AFTER_SYNDICATION: f64 = 60e6;
const WRITTEN_OFF: f64 = 400e3;
const GUARANTOR_NOTCHES: i8 = 3;

#[derive(Debug, Default)]
pub struct Story {
    downgraded: Vec<usize>,
    deal: Option<String>,
    defaulted: Option<usize>,
}

impl Story {
    /// What happens in this second of the demo, in words and as events.
    pub fn scene(&mut self, bank: &mut Bank, second: u64) -> Option<(String, Vec<Body>)> {
        let cycle = (second / CYCLE_SECONDS) as usize;
        let segment = (cycle % bank.catalog.segments.len()) as u16;
        let middle = (bank.catalog.ratings.len() / 2) as u8;
        // The largest performing customers of a grade take turns.
        let large = |grade: u8| {
            let mut found: Vec<usize> = (0..bank.customers.len())
                .filter(|c| bank.customers[*c].grade == grade && !bank.customers[*c].defaulted)
                .collect();
            found.sort_by(|a, b| bank.customers[*b].size.total_cmp(&bank.customers[*a].size));
            found.get(cycle % 8).copied()
        };
        match second % CYCLE_SECONDS {
            6 => {
                self.downgraded = (0..bank.customers.len())
                    .filter(|c| bank.customers[*c].segment == segment && c % 4 > 0)
                    .collect();
                let words = format!(
                    "a downgrade wave hits {} obligors in {}",
                    self.downgraded.len(),
                    bank.catalog.segments[usize::from(segment)]
                );
                Some((words, self.downgraded.iter().map(|customer| bank.migrate(*customer, 1)).collect()))
            }
            15 => {
                let deal = large(middle).map(|customer| bank.origination(customer, LARGE_DEAL))?;
                self.deal = Some(deal.loan.clone());
                Some((
                    format!("a large deal: 190 million to {}", deal.obligor),
                    vec![Body::LoanOriginated(Box::new(deal))],
                ))
            }
            24 => {
                self.defaulted = large(middle + 1);
                let obligor = Bank::name(self.defaulted?);
                Some((format!("{obligor} defaults"), vec![Body::ObligorDefaulted { obligor }]))
            }
            28 => {
                let mut loan = bank.origination(self.defaulted?, WRITTEN_OFF);
                let id = loan.loan.clone();
                let loss = WRITTEN_OFF * loan.lgd? * [1.2, 0.8][cycle % 2];
                loan.rating = None;
                loan.pd = None;
                let events = vec![
                    Body::LoanOriginated(Box::new(loan)),
                    Body::LoanClosed { loan: id, loss: Some(loss) },
                ];
                Some(("a guarantee for it is called and written off".into(), events))
            }
            33 => {
                let change = Body::ExposureChanged {
                    loan: self.deal.clone()?,
                    exposure: AFTER_SYNDICATION,
                    undrawn: None,
                    lgd: None,
                };
                Some(("the large deal is syndicated down to 60 million".into(), vec![change]))
            }
            37 => {
                let guarantor = bank.strong_guarantor(cycle)?;
                let words = format!(
                    "{}, which guarantees many loans, is downgraded by three notches",
                    Bank::name(guarantor)
                );
                Some((words, vec![bank.migrate(guarantor, GUARANTOR_NOTCHES)]))
            }
            47 => {
                let guarantor = bank.strong_guarantor(cycle)?;
                let known = bank.customers[guarantor];
                let words = format!("{} has its rating back", Bank::name(guarantor));
                Some((words, vec![bank.migrate(guarantor, known.usual as i8 - known.grade as i8)]))
            }
            43 => {
                let back = |customer: usize| {
                    let known = bank.customers[customer];
                    bank.migrate(customer, -i8::from(known.grade > known.usual))
                };
                let upgrades = self.downgraded.drain(..).map(back).collect();
                Some((
                    format!(
                        "{} recovers, and its ratings with it",
                        bank.catalog.segments[usize::from(segment)]
                    ),
                    upgrades,
                ))
            }
            52 => {
                let cure = self
                    .defaulted
                    .take()
                    .map(|customer| Body::ObligorCured { obligor: Bank::name(customer), rating: None });
                let close = self.deal.take().map(|loan| Body::LoanClosed { loan, loss: None });
                Some((
                    "the default is cured and the rest of the large deal is repaid".into(),
                    cure.into_iter().chain(close).collect(),
                ))
            }
            _ => None,
        }
    }
}
