//! The carried figures, and their slack.
//!
//! ```text
//! measure = anchor + Σ (effect of each new name − effect of each old one)        slack = margin · h · D² / 2
//! part    = anchor + Σ (share of each of its new names − share of each old one)  slack = margin · h · D · σ
//! ```
//!
//! `h` is the tail's hazard, `D` the disturbance, and `σ` the deviation of the part's loss over the years at VaR. The slack is the
//! next term of a series, so it is used only while `D` is small. Beyond that only proofs are left: the measure moves by no more
//! than the losses can, and nothing is known of a part.
//!
//! A member of a large cluster is carried *roughly*: by the first two orders of its series, with a doubt for the rest that grows with
//! the cluster's size. Under a switch that the anchor's scenarios lack, only the proofs are left.

use std::sync::Arc;

use hashbrown::HashMap;

use super::disturbance::Disturbance;
use super::tail::{CellAtVar, Part, Tail, Worth};
use crate::model::{Cell, CreditName, Measure, Severity};
use crate::portfolio::Money;
use crate::transform::figures::Risk;
use crate::transform::increment::{NameChange, PossibleRange};
use crate::transform::table::LargeName;
use crate::transform::terms::{CellSums, PowerSums};

/// Covers the terms of the series that the slack leaves out.
const MARGIN: f64 = 2.0;
/// VaR and its contributions follow the slope of the density, and not the density itself.
const VAR_MARGIN: f64 = 3.0;
/// The series is trusted while the disturbance is within this share of the tail's narrowest feature,
const MAX_DISTURBANCE: f64 = 0.5;
/// and the measure within this share of the anchor's.
const MAX_MOVE: f64 = 0.1;
/// A rough change is trusted while its cluster is within this many times the tail's narrowest feature.
const MAX_ROUGH_SIZE: f64 = 1.5;

/// A figure as carried from an anchor.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Carried {
    pub value: f64,
    /// How far an exact evaluation may be from it.
    pub slack: f64,
    /// The error that an exact evaluation has too.
    pub error: f64,
}

/// An obligor that is large now, or has been since the anchor.
#[derive(Debug, Default)]
struct ChangedLarge {
    /// Its name in the anchor, if that was large.
    anchored: Option<LargeName>,
    then: Worth,
    /// Zero if it is small now.
    now: Worth,
    /// The root mean square, over the years at VaR, of what its change adds to them.
    shift: f64,
}

#[derive(Debug)]
pub struct Carry {
    tail: Tail,
    disturbance: Disturbance,
    changed_large: HashMap<u32, ChangedLarge>,
    /// The parts of the obligors that are carried roughly, and the sum of the doubts of their effects.
    rough: HashMap<u32, Part>,
    rough_doubt: f64,
    /// Whether a change needs a switch that the scenarios lack.
    is_blind: bool,
    /// The sum of the changes' effects, and what is proven of it.
    moved: f64,
    possible: PossibleRange,
    /// Of the large names, each of which moves the threshold that its worth was read at.
    squared_shifts: f64,
    expected_loss: Money,
    /// By segment, since the anchor.
    segment_losses: Vec<f64>,
    is_changed: bool,
}

impl Carry {
    pub fn new(anchor: Arc<Risk>) -> Self {
        Self {
            disturbance: Disturbance::default(),
            changed_large: HashMap::new(),
            rough: HashMap::new(),
            rough_doubt: 0.0,
            is_blind: false,
            moved: 0.0,
            possible: PossibleRange::default(),
            squared_shifts: 0.0,
            expected_loss: anchor.sums.expected_loss,
            segment_losses: vec![0.0; anchor.model().catalog.segments.len()],
            is_changed: false,
            tail: Tail::new(anchor),
        }
    }

    pub fn anchor(&self) -> &Arc<Risk> {
        &self.tail.risk
    }

    /// Whether no name has changed since the anchor.
    pub fn is_exact(&self) -> bool {
        !self.is_changed
    }

    /// Whether the same names are large to both.
    pub fn has_grid_of(&self, other: &Self) -> bool {
        self.tail.risk.large_band() == other.tail.risk.large_band()
    }

    /// Takes in a change. Returns the obligor's parts before and after it.
    pub fn apply(&mut self, obligor: u32, change: &NameChange) -> [Part; 2] {
        if change.is_none() {
            return [self.part_before(obligor, change); 2];
        }
        self.is_changed = true;
        let model = self.tail.risk.model();
        let range = PossibleRange::of(std::slice::from_ref(change), model);
        self.possible.least += range.least;
        self.possible.most += range.most;
        for (name, sign) in [(&change.old, -1), (&change.new, 1)] {
            if let Some(name) = name {
                let expected_loss = model.expected_loss(name);
                self.expected_loss += Money::from_f64(expected_loss) * sign;
                self.segment_losses[usize::from(name.risk.class.segment)] += f64::from(sign) * expected_loss;
            }
        }

        self.is_blind |= change
            .new
            .iter()
            .flat_map(CreditName::switches)
            .any(|party| !self.tail.scenarios().serves(party));
        if self.is_blind {
            return Default::default();
        }

        let mut before = change.old.as_ref().map_or_else(Worth::default, |name| self.disturb(name, -1.0));
        let mut after = change.new.as_ref().map_or_else(Worth::default, |name| self.disturb(name, 1.0));
        let risk = &self.tail.risk;
        if self.rough.contains_key(&obligor)
            || change.names().any(|name| risk.is_large(name) && risk.distribution.cluster_of(name).is_some())
        {
            return self.change_roughly(obligor, change, range);
        }
        let [old, new] =
            [&change.old, &change.new].map(|name| name.as_ref().filter(|name| risk.is_large(name)));
        if old.is_some() || new.is_some() {
            let [old_worth, new_worth] = self.change_large(obligor, old, new);
            before = if old.is_some() { old_worth } else { before };
            after = if new.is_some() { new_worth } else { after };
        }
        self.moved += after.effect - before.effect;
        [before.part, after.part]
    }

    /// Counts a name that comes, or with a `sign` of -1 goes. Returns what it is worth if it is small.
    fn disturb(&mut self, name: &CreditName, sign: f64) -> Worth {
        self.tail.worth_of_terms(name, |tail, place, weight, powers| {
            self.disturbance.add(tail, place, sign * weight, powers.first_moments());
        })
    }

    fn part_before(&mut self, obligor: u32, change: &NameChange) -> Part {
        change.old.as_ref().map_or_else(Part::default, |name| self.part_of_name(obligor, name))
    }

    /// Returns the obligor's parts before and after.
    fn change_roughly(&mut self, obligor: u32, change: &NameChange, range: PossibleRange) -> [Part; 2] {
        let before = self.part_before(obligor, change);
        let ([first, second], size) = self.tail.rough_change(change);
        // An outcome that adds the loss `w` is at most `e^{θw}` times as likely to be in the tail.
        let reach = self.tail.sharpness.unwrap_or(f64::INFINITY)
            * change.names().map(CreditName::size).fold(0.0, f64::max);
        let doubt = if reach <= MAX_ROUGH_SIZE { MARGIN * size * reach.exp_m1() } else { f64::INFINITY };

        let effect = (first + 0.5 * second).clamp(range.least, range.most);
        let effect_doubt = doubt.min((effect - range.least).max(range.most - effect));
        self.moved += effect;
        self.rough_doubt += effect_doubt;
        self.disturbance.lumps += effect_doubt;

        let after = change.new.as_ref().map_or_else(Part::default, |name| {
            let part = self.tail.part_of_large(name, before.contribution + first + second);
            Part { doubt: (before.doubt + doubt).min(name.worst_loss() + name.best_gain()), ..part }
        });
        self.rough.insert(obligor, after);
        [before, after]
    }

    /// `old` and `new` are the obligor's names where those are large. Returns what each is worth.
    fn change_large(
        &mut self,
        obligor: u32,
        old: Option<&CreditName>,
        new: Option<&CreditName>,
    ) -> [Worth; 2] {
        let risk = self.tail.risk.clone();
        let Some(solved) = &risk.distribution.solved else { return Default::default() };
        let on_grid = |name: &CreditName| {
            LargeName::new(name.clone(), &risk.distribution.constituents.scenarios, &solved.transforms.grid)
        };
        let changed = self.changed_large.entry(obligor).or_insert_with(|| {
            let anchored = old.map(on_grid);
            let then = anchored
                .as_ref()
                .map_or_else(Worth::default, |large| self.tail.worth_of_large(large, Some(large)));
            ChangedLarge { anchored, then, now: then, shift: 0.0 }
        });

        let before = changed.now;
        let mut after = new.map_or_else(Worth::default, |name| {
            self.tail.worth_of_large(&on_grid(name), changed.anchored.as_ref())
        });
        let then = changed.then;
        let keeps_its_defaults =
            NameChange { old: changed.anchored.as_ref().map(|large| large.name.clone()), new: new.cloned() }
                .keeps_its_defaults();
        let shift = if keeps_its_defaults {
            (after.effect - then.effect).abs() * after.unevenness.max(then.unevenness)
        } else {
            after.effect * after.unevenness + then.effect * then.unevenness
        };
        after.part.doubt =
            MARGIN * self.tail.sharpness.unwrap_or(0.0) * shift * after.part.contribution * after.unevenness;
        changed.now = after;
        self.disturbance.lumps += (after.lump - then.lump).abs() - (before.lump - then.lump).abs();
        self.squared_shifts += shift.powi(2) - std::mem::replace(&mut changed.shift, shift).powi(2);
        [before, after]
    }

    /// Narrows the slack, at the cost of a pass over the scenarios. Returns whether it may have.
    pub fn tighten(&mut self) -> bool {
        self.disturbance.tighten(&self.tail)
    }

    /// `D`, and the hazard with its margin. Nothing where the series cannot be trusted.
    fn trusted(&self) -> Option<(f64, f64)> {
        if !self.is_changed {
            return Some((0.0, 0.0));
        }
        let sharpness = self.tail.sharpness.filter(|_| !self.is_blind)?;
        let size = self.disturbance.size(sharpness);
        let anchor = &self.tail.risk;
        let hazard = if anchor.model().measure == Measure::Var {
            VAR_MARGIN * sharpness
        } else {
            MARGIN * self.tail.hazard
        };
        let is_near =
            sharpness * size <= MAX_DISTURBANCE && self.moved.abs() <= MAX_MOVE * anchor.measure().value;
        is_near.then_some((size, hazard))
    }

    /// What a part's deviation is multiplied by in its slack. It is infinite where the series cannot be trusted.
    pub fn spread(&self) -> f64 {
        self.trusted().map_or(f64::INFINITY, |(size, hazard)| hazard * size)
    }

    pub fn measure(&self) -> Carried {
        let anchor = self.tail.risk.measure();
        let PossibleRange { least, most } = self.possible;
        let moved = self.moved.clamp(least, most);
        let proven = (moved - least).max(most - moved);
        let slack = self.trusted().map_or(proven, |(size, hazard)| {
            proven.min(0.5 * hazard * (size * size + self.squared_shifts.max(0.0)) + self.rough_doubt)
        });
        Carried { value: anchor.value + moved, slack, error: anchor.error() }
    }

    /// A guess at VaR, which is good enough to plan a grid for.
    pub fn rough_var(&self) -> f64 {
        let anchor = &self.tail.risk;
        anchor.var.value * self.measure().value / anchor.measure().value.max(f64::MIN_POSITIVE)
    }

    /// The change's effect on the measure by the slopes for a tiny loan. It costs next to nothing, and counts no change.
    pub fn rough_effect(&mut self, change: &NameChange) -> f64 {
        let ([first, _], _) = self.tail.rough_change(change);
        first
    }

    /// These two are exact.
    pub fn expected_loss(&self) -> Money {
        self.expected_loss
    }

    pub fn segment_expected_loss(&self, segment: u16) -> f64 {
        self.tail.risk.segment_expected_loss(segment) + self.segment_losses[usize::from(segment)]
    }
}

/// Parts. They are not scaled to add up to the measure until [`Carry::contribution`] reads them.
impl Carry {
    /// Of an obligor's name as it is now.
    pub fn part_of_name(&mut self, obligor: u32, name: &CreditName) -> Part {
        if let Some(part) = self.rough.get(&obligor) {
            return *part;
        }
        if !self.tail.risk.is_large(name) {
            return self.tail.worth_of_terms(name, |_, _, _, _| {}).part;
        }
        match self.changed_large.get(&obligor) {
            Some(changed) => changed.now.part,
            None => self.part_of_anchored(name),
        }
    }

    fn part_of_anchored(&mut self, name: &CreditName) -> Part {
        let share = self.tail.risk.share_of_large(name).unwrap_or(0.0);
        self.tail.part_of_large(name, share)
    }

    fn part_of_cells(&mut self, cells: impl Iterator<Item = (Cell, f64, PowerSums)>) -> Part {
        let mut part = Part::default();
        for (cell, weight, powers) in cells {
            let place = self.tail.place_of(cell);
            part.add(weight, &self.tail.worth_of_small(place, &powers).part);
        }
        part
    }

    /// Of the small names in these sums.
    pub fn part_of_small(&mut self, sums: &CellSums) -> Part {
        let large_band = self.tail.risk.large_band();
        self.part_of_cells(sums.below(large_band).map(|(cell, powers)| (cell, 1.0, powers)))
    }

    /// Of each segment, as it was at the anchor. `large` are the anchor's large names.
    pub fn anchored_segments(&mut self, large: impl Iterator<Item = CreditName>) -> Vec<Part> {
        let constituents = self.tail.risk.distribution.constituents.clone();
        let mut parts = vec![Part::default(); self.segment_losses.len()];
        for (cell, powers) in &constituents.small {
            parts[usize::from(cell.class.segment)]
                .add(1.0, &self.part_of_cells([(*cell, 1.0, *powers)].into_iter()));
        }
        for name in large {
            parts[usize::from(name.risk.class.segment)].add(1.0, &self.part_of_anchored(&name));
        }
        parts
    }

    pub fn contribution(&self, part: &Part) -> Carried {
        let anchor = &self.tail.risk;
        let value = part.contribution * anchor.scale();
        let spread = self.spread();
        let slack =
            if spread.is_finite() { spread * part.deviation.max(0.0) + part.doubt.max(0.0) } else { spread };
        Carried { value, slack, error: value.abs() * anchor.least_contribution_error() }
    }

    /// The [`spread`](Self::spread) at which a part's slack has grown by `room`.
    pub fn spread_that_adds(&self, room: f64, part: &Part) -> f64 {
        (self.spread() + room / part.deviation.max(f64::MIN_POSITIVE)).min(f64::MAX)
    }
}

/// All small plain names at once. A name's *base* is its contribution plus its expected loss.
impl Carry {
    /// The most that any small name's deviation is, as a share of its base. It covers the cells from this place on, and returns
    /// the next place too.
    pub fn most_variation(&self, from: usize) -> (f64, usize) {
        let size = self.tail.sharpness.unwrap_or(0.0)
            * self.tail.risk.large_band().floor().min(self.tail.risk.var.value);
        let variation = |cell: &CellAtVar| cell.deviation / cell.rate().max(f64::MIN_POSITIVE) + size;
        (
            self.tail.cells[from..]
                .iter()
                .filter(|cell| cell.cell.is_plain())
                .map(variation)
                .fold(0.0, f64::max),
            self.tail.cells.len(),
        )
    }

    /// The most by which a name that is small in both anchors has moved from `earlier` to this one, as a share of its base.
    pub fn drift_from(&mut self, earlier: &mut Self) -> f64 {
        // A name with its own PD is spread over cells with weights whose sizes add up to more than 1.
        const WEIGHTS: f64 = 1.5;
        let [risk, earlier_risk] = [&self.tail.risk, &earlier.tail.risk].map(Arc::clone);
        let model = risk.model();
        let largest =
            risk.large_band().min(earlier_risk.large_band()).floor().min(risk.sums.worst_loss.approx());
        let sizes = [1e-6, 0.5, 1.0]
            .map(|share| PowerSums::of(&Severity::fixed(share * largest), model.is_poisson()));

        let mut drift = 0.0f64;
        for (cell, _) in risk.distribution.constituents.small.iter().filter(|(cell, _)| cell.is_plain()) {
            for powers in &sizes {
                let old = earlier.tail.cell(*cell).slopes.dot(powers) * earlier_risk.scale();
                let new = self.tail.cell(*cell).slopes.dot(powers) * risk.scale();
                let base = old.max(0.0) + powers.loss() * model.cell_mean_pd(*cell);
                if new != old {
                    drift = drift.max((new - old).abs() / base);
                }
            }
        }
        WEIGHTS * drift
    }
}
