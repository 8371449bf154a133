//! One obligor in a simulated year: whether its luck takes it, and what it then loses.

use rand_distr::{Beta, Distribution};
use rand_xoshiro::Xoshiro256PlusPlus as Generator;

use crate::book::BookView;
use crate::model::{ConditionalPd, DefaultRisk, Model, Severity, Stake};
use crate::normal;
use crate::portfolio::Luck;

/// A segment's factor and the year's scale, as curves take them.
#[derive(Clone, Copy)]
pub struct Economy {
    pub factor: f64,
    pub scale: f64,
}

impl Economy {
    pub fn chance(self, curve: ConditionalPd) -> f64 {
        curve.at(self.factor, self.scale)
    }

    /// Whether a name's own standard normal draw is below the threshold that has this curve.
    pub fn is_below(self, own: f64, curve: ConditionalPd) -> bool {
        match curve {
            ConditionalPd::Probit { level, slope } => own + slope * self.factor < level * self.scale,
            _ => normal::cdf(own) < self.chance(curve),
        }
    }
}

/// Loans whose LGD moves with the cycle.
struct CyclicalLoans {
    guarantor: Option<u32>,
    exposure: f64,
    lgd: f64,
    /// Of the PD times the LGD.
    curve: ConditionalPd,
}

pub struct SimulatedName {
    pub obligor: u32,
    pub risk: DefaultRisk,
    pub curve: ConditionalPd,
    /// The group whose luck it shares.
    pub group: Option<u32>,
    /// Its mean loss before guarantees, and what it is likely to pull down with it.
    pub size: f64,
    uncovered: Stake,
    severity: Severity,
    /// By the guarantor's number.
    pub covered: Vec<(u32, Stake)>,
    cyclical: Vec<CyclicalLoans>,
    state: Option<u8>,
    /// Each state that it can end in, the worst first, with the threshold for ending there or lower.
    thresholds: Vec<(u8, ConditionalPd)>,
    /// What `uncovered` loses in each state.
    by_state: Vec<f64>,
}

impl SimulatedName {
    /// Nothing for an obligor that is not performing.
    pub fn new(model: &Model, book: &BookView, obligor: u32) -> Option<Self> {
        let position = &book.positions[obligor as usize];
        let credit = position.credit(Luck::Own(obligor))?;
        let risk = model.default_risk(&credit);
        let segment = credit.segment;
        let guarantors = book.covering(obligor);
        let (uncovered, covered) = model.stakes(segment, &position.amounts, &position.tranches, &guarantors);

        let mut cyclical = Vec::new();
        for tranche in position.tranches.iter().filter(|_| model.has_cyclical_lgd()) {
            let lgd = model.tranche_lgd(segment, tranche);
            let guarantor = tranche.guarantor.filter(|guarantor| guarantors.contains(guarantor));
            let curve = model.threshold_curve(segment, risk.pd, risk.pd * lgd);
            cyclical.push(CyclicalLoans { guarantor, exposure: tranche.exposure.approx(), lgd, curve });
        }

        let state = model.migration_state(&credit);
        let mut thresholds = Vec::new();
        if let Some((migration, from)) = model.valued_migration().zip(state) {
            let survivors = &migration.rows[usize::from(from)][..migration.rows.len()];
            let mut so_far = risk.pd;
            for (to, chance) in survivors.iter().enumerate().rev().filter(|(_, chance)| **chance > 0.0) {
                so_far += (1.0 - risk.pd) * chance / survivors.iter().sum::<f64>();
                thresholds.push((to as u8, model.threshold_curve(segment, risk.pd, so_far.min(1.0))));
            }
        }
        Some(Self {
            curve: model.risk_curve(&risk),
            group: book.shared_luck(position),
            size: uncovered.loss + covered.iter().map(|stake| stake.loss).sum::<f64>(),
            severity: uncovered.severity(),
            by_state: model.migration_losses(state, &uncovered).to_vec(),
            covered: guarantors.into_iter().zip(covered).collect(),
            obligor,
            risk,
            uncovered,
            cyclical,
            state,
            thresholds,
        })
    }

    pub fn migrates(&self) -> bool {
        !self.thresholds.is_empty()
    }

    /// The state that a survivor with this draw ends in, if it is not the one that it began in.
    pub fn new_state(&self, economy: Economy, own: f64) -> Option<u8> {
        let reached = self
            .thresholds
            .iter()
            .find(|(_, curve)| economy.is_below(own, *curve))
            .or(self.thresholds.last());
        reached.map(|(state, _)| *state).filter(|state| Some(*state) != self.state)
    }

    /// Nothing if none of its guarantors has failed.
    fn exposed(&self, has_failed: &impl Fn(u32) -> bool) -> Option<Stake> {
        let mut exposed = None;
        for (_, stake) in self.covered.iter().filter(|(guarantor, _)| has_failed(*guarantor)) {
            exposed.get_or_insert_with(|| self.uncovered.clone()).add(stake, 1.0);
        }
        exposed
    }

    pub fn default_loss(
        &self,
        economy: Economy,
        has_failed: &impl Fn(u32) -> bool,
        rng: &mut Generator,
    ) -> f64 {
        let severity = self.exposed(has_failed).map_or(self.severity, |stake| stake.severity());
        let shapes = (!severity.is_fixed()).then(|| severity.shapes());
        let share = shapes.and_then(|(a, b)| Beta::new(a, b).ok()).map_or(1.0, |beta| beta.sample(rng));
        let mut loss = severity.least + share * (severity.worst - severity.least);
        for loans in self.cyclical.iter().filter(|loans| loans.guarantor.is_none_or(has_failed)) {
            let pd = economy.chance(self.curve);
            if pd > 0.0 {
                loss += loans.exposure * ((economy.chance(loans.curve) / pd).min(1.0) - loans.lgd);
            }
        }
        loss
    }

    pub fn migration_loss(&self, model: &Model, state: u8, has_failed: &impl Fn(u32) -> bool) -> f64 {
        match self.exposed(has_failed) {
            Some(stake) => model.migration_losses(self.state, &stake)[usize::from(state)],
            None => self.by_state[usize::from(state)],
        }
    }
}
