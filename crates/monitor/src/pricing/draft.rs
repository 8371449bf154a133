//! The book as it would be after some deals. It changes nothing that anyone else sees.

use tailwatch_risk::portfolio::{
    BookView, Change, Holding, Positions, Scope, ScopeKey, Status, Text, Total, Totals,
};
use tailwatch_risk::transform::PositionChange;

use super::deal::{Deal, Leg};
use crate::book::{Balance, Code, Event, EventKind, LoanPart, ObligorFacts, Rejection, loan_amounts};

#[derive(Debug, Clone)]
pub struct Draft<'a> {
    book: &'a BookView,
    pub changes: Vec<Change>,
    /// Obligors and labels that the book does not know. They are numbered down from the top.
    strangers: Vec<(bool, Text)>,
}

impl<'a> Draft<'a> {
    pub fn new(book: &'a BookView) -> Self {
        Self { book, changes: Vec::new(), strangers: Vec::new() }
    }

    /// `sold` holds what the book knows of `deal.sold_loans()`.
    pub fn add(&mut self, deal: &Deal, sold: &[(Text, LoanPart)]) -> Result<(), Rejection> {
        let mut sold = sold.to_vec();
        for leg in &deal.legs {
            match leg {
                Leg::Event(event) => self.add_event(event, &mut sold)?,
                Leg::Sale { obligor, exposure, share } => {
                    let number = self.known(obligor)?;
                    let holding = self.holding(number);
                    let held = holding.position.amounts.exposure.to_f64();
                    if exposure.is_some_and(|amount| amount > held) {
                        return Err(Rejection::of_field(
                            Code::OutOfRange,
                            "exposure",
                            format!("is more than the {held} that {obligor:?} owes"),
                        ));
                    }
                    let kept = 1.0
                        - exposure.map_or(*share, |amount| if amount > 0.0 { amount / held } else { 0.0 });
                    holding.scale(kept);
                }
            }
        }
        Ok(())
    }

    fn add_event(&mut self, event: &Event, sold: &mut Vec<(Text, LoanPart)>) -> Result<(), Rejection> {
        if let Some(facts) = &event.obligor {
            let number = match event.stamp.kind {
                EventKind::LoanOriginated => {
                    self.book.obligor(&facts.id).unwrap_or_else(|| self.stranger(true, &facts.id))
                }
                _ => self.known(&facts.id)?,
            };
            self.describe(number, facts);
            if let Some((loan, terms)) =
                event.loan.as_ref().and_then(|loan| Some((loan, loan.terms.as_ref()?)))
            {
                let fx_rate =
                    terms.currency.as_ref().and_then(|name| self.book.catalog.fx_rate(name)).unwrap_or(1.0);
                let balance =
                    Balance { drawn: loan.drawn.unwrap_or(0.0), undrawn: loan.undrawn.unwrap_or(0.0) };
                let amounts = loan_amounts(self.book, terms, balance, loan.lgd.unwrap_or(0.0), fx_rate);
                let desk = self.label(&terms.desk);
                let holding = self.holding(number);
                holding.add_loan(&amounts, desk, 1);
                return match (holding.position.status, holding.position.segment) {
                    (Status::Performing, _) => Ok(()),
                    (Status::Defaulted, _) => Err(Rejection::of_field(
                        Code::InvalidValue,
                        "obligor",
                        "is in default, so a new loan has no price",
                    )),
                    (Status::Pending, None) => Err(Rejection::of_field(
                        Code::MissingField,
                        "segment",
                        "is required: the book has none for this obligor",
                    )),
                    (Status::Pending, _) => Err(Rejection::of_field(
                        Code::MissingField,
                        "rating",
                        "or `pd` is required: the book has none for this obligor",
                    )),
                };
            }
        } else if let Some(loan) = &event.loan {
            let place = sold.iter().position(|(id, _)| *id == loan.id);
            let unknown = || {
                Rejection::of_field(Code::InvalidValue, "loan", format!("{:?} is not an open loan", loan.id))
            };
            let part = sold.swap_remove(place.ok_or_else(unknown)?).1;
            sold.retain(|(id, _)| *id != loan.id);
            let holding = self.holding(part.obligor);
            if holding.position.amounts.exposure < part.amounts.exposure {
                return Err(Rejection::of_field(
                    Code::InvalidValue,
                    "loan",
                    format!("{:?} is partly sold by an earlier leg", loan.id),
                ));
            }
            holding.add_loan(&part.amounts, part.desk, -1);
        }
        Ok(())
    }

    fn describe(&mut self, obligor: u32, facts: &ObligorFacts) {
        let book = self.book;
        let catalog = &book.catalog;
        let group = self.label(&facts.group);
        let country = self.label(&facts.country);
        let position = &mut self.holding(obligor).position;
        position.segment = facts.segment.as_ref().and_then(|name| catalog.segment(name)).or(position.segment);
        position.group = group.or(position.group);
        position.country = country.or(position.country);
        position.multinational = facts.multinational.unwrap_or(position.multinational);
        position.set_transfer(
            facts.country.as_ref().map_or(position.transfer.map(|t| t.country), |name| catalog.country(name)),
        );
        position.market_pd = facts
            .market
            .as_ref()
            .and_then(|seen| catalog.market.implied_pd(seen).ok())
            .map(|pd| pd as f32)
            .or(position.market_pd);
        let (rating, pd) = match &facts.grade {
            Some(grade) => (grade.rating.as_ref().and_then(|name| catalog.rating(name)), grade.pd),
            None => (position.grade, position.own_pd.then_some(position.pd)),
        };
        position.set_grade(
            catalog,
            rating,
            pd,
            facts.defaulted.unwrap_or(position.status == Status::Defaulted),
        );
    }

    fn known(&self, id: &Text) -> Result<u32, Rejection> {
        let stranger = || {
            self.strangers
                .iter()
                .position(|known| known.0 && known.1 == *id)
                .map(|place| u32::MAX - place as u32)
        };
        self.book.obligor(id).or_else(stranger).ok_or_else(|| {
            Rejection::of_field(Code::InvalidValue, "obligor", format!("{id:?} is not in the book"))
        })
    }

    fn stranger(&mut self, is_obligor: bool, name: &Text) -> u32 {
        let place =
            self.strangers.iter().position(|known| known.0 == is_obligor && known.1 == *name).unwrap_or_else(
                || {
                    self.strangers.push((is_obligor, name.clone()));
                    self.strangers.len() - 1
                },
            );
        u32::MAX - place as u32
    }

    fn label(&mut self, name: &Option<Text>) -> Option<u32> {
        name.as_ref().map(|name| self.book.labels.find(name).unwrap_or_else(|| self.stranger(false, name)))
    }

    fn holding(&mut self, obligor: u32) -> &mut Holding {
        let place = self.changes.iter().position(|change| change.obligor == obligor).unwrap_or_else(|| {
            let before = self.book.holding(obligor);
            self.changes.push(Change { obligor, after: before.clone(), before });
            self.changes.len() - 1
        });
        &mut self.changes[place].after
    }

    pub fn key_name(&self, key: ScopeKey) -> Text {
        self.strangers
            .get((u32::MAX - key.member) as usize)
            .map_or_else(|| self.book.key_name(key), |stranger| stranger.1.clone())
    }

    pub fn totals(&self) -> Totals {
        let mut totals = self.book.totals.clone();
        for change in &self.changes {
            totals.apply(change);
        }
        totals
    }

    /// A key's total in this draft, whose `totals()` are given.
    pub fn total(&self, totals: &Totals, key: ScopeKey) -> Total {
        match self.changes.iter().find(|change| ScopeKey::obligor(change.obligor) == key) {
            Some(change) => Total::of(&change.after.position, &change.after.position.amounts),
            None if key.scope == Scope::Obligor => self.book.total(key),
            None => totals.get(key),
        }
    }

    /// The changes as the engine takes them, from `positions`, which may be older than the book's.
    pub fn position_changes(&self, positions: &Positions) -> Vec<PositionChange> {
        let of_position = |change: &Change| {
            let before = positions.get(change.obligor as usize).copied();
            PositionChange {
                obligor: before.map(|_| change.obligor),
                before: before.unwrap_or_default(),
                after: change.after.position,
            }
        };
        self.changes.iter().map(of_position).collect()
    }
}
