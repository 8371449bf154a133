//! The bank's customers and loans, and their day-to-day changes.

use std::io::Write;
use std::sync::Arc;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use rand::distr::weighted::WeightedIndex;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;
use tailwatch_monitor::book::wire::{Body, Description, MarketData, Origination, WireEvent};
use tailwatch_risk::portfolio::Catalog;

use crate::protection::Protector;

const COUNTRIES: [&str; 10] = ["DE", "DE", "DE", "FR", "FR", "NL", "IT", "ES", "GB", "PL"];
const DESKS: [&str; 3] = ["corporate", "structured", "trade"];
const FIRST_WORDS: [&str; 24] = [
    "Alder", "Basalt", "Cobalt", "Delta", "Ember", "Fjord", "Garnet", "Harbour", "Indigo", "Juniper",
    "Kestrel", "Linden", "Meridian", "Nimbus", "Onyx", "Pioneer", "Quartz", "Rowan", "Summit", "Tundra",
    "Umber", "Vector", "Willow", "Zenith",
];
const SECOND_WORDS: [&str; 8] =
    ["Works", "Holdings", "Partners", "Systems", "Trading", "Industries", "Ventures", "Supply"];
const MEDIAN_LOAN: f64 = 600_000.0;
const LARGEST_LOAN: f64 = 45e6;
/// Of each run of this many customers, the first few are a group.
const CUSTOMERS_A_GROUP: usize = 40;
const GROUP_MEMBERS: usize = 4;
const STRONG_GUARANTORS: usize = 5;
/// The strong guarantors are the best of this many customers.
const GUARANTOR_CANDIDATES: usize = 2000;
/// The chance of trying a change of protection before any other change.
const PROTECTION_TRIES: f64 = 0.1;

#[derive(Debug, Clone, Copy)]
pub(super) struct Customer {
    pub segment: u16,
    /// The grade that it drifts back to, and the one that it has.
    pub usual: u8,
    pub grade: u8,
    /// The logarithm of its loans' size over the median.
    pub size: f32,
    pub defaulted: bool,
}

#[derive(Debug, Clone, Copy)]
struct OpenLoan {
    number: u64,
    /// As originated. Balances move around it.
    amount: f64,
    customer: u32,
    is_secured: bool,
    /// As originated.
    has_strong_guarantor: bool,
}

pub struct Bank {
    pub(super) catalog: Arc<Catalog>,
    pub(super) customers: Vec<Customer>,
    rng: Xoshiro256PlusPlus,
    /// Each grade's PD. Without ratings in the config, every obligor carries its own.
    pds: Vec<f64>,
    own_pds: bool,
    size: usize,
    open: Vec<OpenLoan>,
    defaulted: Vec<usize>,
    loans_made: u64,
    events_made: u64,
    start: Timestamp,
    seed: u64,
    protector: Option<Protector>,
    /// The customer that has left its group, and will join it again.
    leaver: Option<usize>,
}

impl Bank {
    pub fn new(catalog: Arc<Catalog>, loans: usize, seed: u64, own_pds: bool, start: Timestamp) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let own_pds = own_pds || catalog.ratings.is_empty();
        let pds: Vec<f64> = if catalog.ratings.is_empty() {
            vec![0.0003, 0.001, 0.003, 0.01, 0.04, 0.15]
        } else {
            catalog.ratings.iter().map(|r| r.pd).collect()
        };
        // Most borrowers are near BBB and BB, and some segments are larger than others.
        let grades =
            WeightedIndex::new(pds.iter().map(|pd| 1e-9 + (-0.5 * ((pd / 0.004).ln() / 1.6).powi(2)).exp()))
                .expect("every weight is positive");
        let segments = WeightedIndex::new(catalog.segments.iter().map(|_| rng.random_range(0.4..1.6)))
            .expect("every weight is positive");
        let customer = |_| {
            let usual = rng.sample(&grades) as u8;
            // Banks lend more to better names.
            let size = 1.15 * rng.sample::<f64, _>(StandardNormal)
                - 0.15 * (pds[usize::from(usual)].max(1e-5) / 0.004).ln();
            Customer {
                segment: rng.sample(&segments) as u16,
                usual,
                grade: usual,
                size: size as f32,
                defaulted: false,
            }
        };
        // A scored book has a customer for each loan, and a corporate one several loans for some.
        let customers = (0..if own_pds { loans.max(1) } else { loans * 2 / 3 + 1 }).map(customer).collect();
        Self {
            catalog,
            customers,
            rng,
            pds,
            own_pds,
            size: loans,
            open: Vec::new(),
            defaulted: Vec::new(),
            loans_made: 0,
            events_made: 0,
            start,
            seed,
            protector: None,
            leaver: None,
        }
    }

    /// Gives some loans collateral or a guarantor, and some groups a parent. The stream then changes those too.
    pub fn with_protection(mut self) -> Self {
        let pd = |customer: &usize| self.pds[usize::from(self.customers[*customer].usual)];
        let mut strongest: Vec<usize> = (0..self.customers.len().min(GUARANTOR_CANDIDATES)).collect();
        strongest.sort_by(|a, b| pd(a).total_cmp(&pd(b)));
        strongest.truncate(STRONG_GUARANTORS);
        self.protector = Some(Protector::new(self.seed, self.catalog.collateral_names.clone(), strongest));
        self
    }

    /// They take turns. Nothing for a bank without protection.
    pub(super) fn strong_guarantor(&self, turn: usize) -> Option<usize> {
        self.protector.as_ref()?.strong_guarantors.iter().cycle().nth(turn % STRONG_GUARANTORS).copied()
    }

    pub(super) fn name(customer: usize) -> String {
        format!(
            "{} {} {}",
            FIRST_WORDS[customer * 7 % FIRST_WORDS.len()],
            SECOND_WORDS[customer / 3 % SECOND_WORDS.len()],
            customer + 1
        )
    }

    /// The opening book's originations.
    pub fn book(&mut self) -> impl Iterator<Item = Body> {
        (0..self.size).map(|loan| {
            let customer = if loan < self.customers.len() {
                loan
            } else {
                self.rng.random_range(0..self.customers.len())
            };
            self.lend(customer)
        })
    }

    /// Gives a change its id and time.
    pub fn stamp(&mut self, body: Body, time: Timestamp) -> WireEvent {
        self.events_made += 1;
        WireEvent { id: format!("e{}", self.events_made), time, seq: Some(self.events_made as i64), body }
    }

    /// A customer's rating, or its own PD: the grade's, moved by an amount that stays with the customer.
    pub(super) fn grade(&self, customer: usize) -> (Option<String>, Option<f64>) {
        let grade = usize::from(self.customers[customer].grade);
        let spread = ((customer as f64 * 0.618_033_988_749_895).fract() - 0.5) * 1.4;
        if self.own_pds {
            (None, Some(((self.pds[grade] * spread.exp()).min(1.0) * 1e9).round() / 1e9))
        } else {
            (Some(self.catalog.ratings[grade].name.clone()), None)
        }
    }

    pub(super) fn migrate(&mut self, customer: usize, notches: i8) -> Body {
        let grade = &mut self.customers[customer].grade;
        *grade = grade.saturating_add_signed(notches).min(self.pds.len() as u8 - 1);
        let (rating, pd) = self.grade(customer);
        Body::RatingMigrated { obligor: Self::name(customer), rating, pd }
    }

    fn describe(&self, customer: usize) -> Description {
        let group = group_of(customer);
        let name = |kind, number: usize| {
            format!("{} {kind} {}", FIRST_WORDS[number % FIRST_WORDS.len()], number + 1)
        };
        // Of each six groups, the first two have one parent.
        let parent = group.filter(|group| self.protector.is_some() && group % 6 < 2).map(|group| group / 6);
        Description {
            segment: Some(self.catalog.segments[usize::from(self.customers[customer].segment)].clone()),
            group: group.map(|group| name("Group", group)),
            parent_group: parent.map(|parent| name("Conglomerate", parent)),
            country: Some(COUNTRIES[customer / 4 % COUNTRIES.len()].into()),
            multinational: None,
        }
    }

    pub(super) fn origination(&mut self, customer: usize, exposure: f64) -> Origination {
        self.loans_made += 1;
        let lgd = [0.25, 0.45, 0.45, 0.6][self.rng.random_range(0..4)];
        let (rating, pd) = self.grade(customer);
        let grade_pd = self.pds[usize::from(self.customers[customer].grade)];
        let margin = 0.002 + lgd * (grade_pd + 0.06 * grade_pd.sqrt()) * self.rng.random_range(0.8..1.5);
        let maturity = self.start + SignedDuration::from_hours(24 * self.rng.random_range(200..2600));
        Origination {
            loan: format!("L{}", self.loans_made),
            obligor: Self::name(customer),
            maturity: Some(TimeZone::UTC.to_datetime(maturity).date()),
            margin: Some((margin.min(1.0) * 1e5).round() / 1e5),
            desk: Some(DESKS[self.rng.random_range(0..DESKS.len())].into()),
            description: self.describe(customer),
            exposure,
            lgd: Some(lgd),
            rating,
            pd,
            ..Origination::default()
        }
    }

    fn lend(&mut self, customer: usize) -> Body {
        let size = f64::from(self.customers[customer].size) + 0.5 * self.rng.sample::<f64, _>(StandardNormal);
        let amount = cents((MEDIAN_LOAN * size.exp()).min(LARGEST_LOAN * self.rng.random_range(0.6..1.0)));
        let mut origination = self.origination(customer, amount);
        self.protect(&mut origination, customer);
        self.open.push(OpenLoan {
            number: self.loans_made,
            amount,
            customer: customer as u32,
            is_secured: origination.collateral.is_some(),
            has_strong_guarantor: origination.guarantor.is_some() && guarantor_in_group(customer).is_none(),
        });
        Body::LoanOriginated(Box::new(origination))
    }

    fn protect(&mut self, loan: &mut Origination, customer: usize) {
        let Some(protector) = &mut self.protector else { return };
        loan.collateral_type = protector.collateral_type();
        if loan.collateral_type.is_some() {
            loan.collateral = Some(protector.collateral_value(loan.exposure));
        }
        let guarantee = match guarantor_in_group(customer) {
            Some(member) => Some((member, 1.0)),
            None => protector.occasional_guarantee(customer),
        };
        if let Some((guarantor, share)) = guarantee {
            loan.guarantor = Some(Self::name(guarantor));
            loan.guaranteed_share = Some(share);
        }
    }

    /// Now and then: a revaluation, another guarantee or none, or a customer that leaves its group or comes back.
    fn change_of_protection(&mut self) -> Option<Body> {
        let protector = self.protector.as_mut()?;
        if !protector.rng.random_bool(PROTECTION_TRIES) {
            return None;
        }
        let open = *self.open.choose(&mut protector.rng)?;
        let loan = format!("L{}", open.number);
        let customer = open.customer as usize;
        if open.is_secured {
            let collateral = protector.collateral_value(open.amount);
            Some(Body::CollateralRevalued { loan, collateral, collateral_type: None })
        } else if open.has_strong_guarantor {
            let goes_on = protector.rng.random_bool(0.85);
            let (guarantor, guaranteed_share) =
                protector.strong_guarantee(customer).filter(|_| goes_on).unzip();
            Some(Body::GuaranteeChanged { loan, guarantor: guarantor.map(Self::name), guaranteed_share })
        } else {
            group_of(customer).map(|_| self.change_of_group(customer))
        }
    }

    /// The last leaver comes back, or else this member leaves.
    fn change_of_group(&mut self, member: usize) -> Body {
        let (customer, description, leaves_group) = match self.leaver.take() {
            Some(leaver) => (leaver, self.describe(leaver), None),
            None => (*self.leaver.insert(member), Description::default(), Some(true)),
        };
        Body::ObligorUpdated { obligor: Self::name(customer), description, leaves_group }
    }

    pub fn next_change(&mut self) -> Body {
        if let Some(change) = self.change_of_protection() {
            return change;
        }
        let draw = self.rng.random::<f64>();
        let customer = self.rng.random_range(0..self.customers.len());
        let Customer { usual, grade, defaulted, .. } = self.customers[customer];
        let obligor = Self::name(customer);
        if self.open.is_empty() || (draw < 0.4 && self.open.len() <= self.size && !defaulted) {
            return self.lend(customer);
        }
        let place = self.rng.random_range(0..self.open.len());
        match draw {
            _ if draw < 0.4 => {
                Body::LoanClosed { loan: format!("L{}", self.open.swap_remove(place).number), loss: None }
            }
            _ if draw < 0.85 => {
                let OpenLoan { number, amount, .. } = self.open[place];
                Body::ExposureChanged {
                    loan: format!("L{number}"),
                    exposure: cents(amount * self.rng.random_range(0.75..1.25)),
                    undrawn: None,
                    lgd: None,
                }
            }
            _ if draw < 0.96 => {
                let notches = if grade == usual {
                    [-1, 1][self.rng.random_range(0..2)]
                } else {
                    (usual as i8 - grade as i8).signum()
                };
                self.migrate(customer, notches)
            }
            _ if draw < 0.995
                && !defaulted
                && self.rng.random_bool((3.0 * self.pds[usize::from(grade)]).min(1.0)) =>
            {
                self.customers[customer].defaulted = true;
                self.defaulted.push(customer);
                Body::ObligorDefaulted { obligor }
            }
            _ if self.defaulted.len() > self.customers.len() / 200 => {
                let cured = self.defaulted.swap_remove(self.rng.random_range(0..self.defaulted.len()));
                self.customers[cured].defaulted = false;
                Body::ObligorCured { obligor: Self::name(cured), rating: None }
            }
            _ if draw < 0.98 => {
                let surprise = (0.5 * self.rng.sample::<f64, _>(StandardNormal)).exp();
                let spread = (0.6e6 * (self.pds[usize::from(grade)] * surprise).min(0.9)).round() / 1e6;
                Body::MarketObserved {
                    obligor,
                    market: MarketData { spread: Some(spread), ..MarketData::default() },
                }
            }
            _ => Body::ObligorUpdated { obligor, description: self.describe(customer), leaves_group: None },
        }
    }
}

fn group_of(customer: usize) -> Option<usize> {
    (customer % CUSTOMERS_A_GROUP < GROUP_MEMBERS).then_some(customer / CUSTOMERS_A_GROUP)
}

/// In every third group, the first member guarantees the others' loans.
fn guarantor_in_group(customer: usize) -> Option<usize> {
    let first = group_of(customer).filter(|group| group % 3 == 0)? * CUSTOMERS_A_GROUP;
    (first != customer).then_some(first)
}

fn cents(amount: f64) -> f64 {
    (amount * 100.0).round() / 100.0
}

/// Writes the opening book as CSV.
pub fn write_book(bank: &mut Bank, out: impl Write) -> csv::Result<()> {
    let mut writer = csv::WriterBuilder::new().has_headers(false).from_writer(out);
    let has_protection = bank.protector.is_some();
    let mut header = vec![
        "loan", "obligor", "segment", "rating", "pd", "exposure", "lgd", "margin", "maturity", "desk",
        "country", "group",
    ];
    if has_protection {
        header.extend(["parent_group", "guarantor", "guaranteed_share", "collateral", "collateral_type"]);
    }
    writer.write_record(header)?;
    for body in bank.book() {
        if let Body::LoanOriginated(loan) = body {
            let Description { segment, country, group, parent_group, .. } = loan.description;
            let plain = (
                loan.loan,
                loan.obligor,
                segment,
                loan.rating,
                loan.pd,
                loan.exposure,
                loan.lgd,
                loan.margin,
                loan.maturity,
                loan.desk,
                country,
                group,
            );
            if has_protection {
                let protection =
                    (loan.guarantor, loan.guaranteed_share, loan.collateral, loan.collateral_type);
                writer.serialize((plain, parent_group, protection))?;
            } else {
                writer.serialize(plain)?;
            }
        }
    }
    Ok(writer.flush()?)
}
