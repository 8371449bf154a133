//! Works out a [`ClusterLaw`] in one row: up the tree for the transform `T`, and down it again for each member's `D`.

use super::cluster_law::{ClusterLaw, LeafMember, Losses, Node};

/// Functions of `z`, each as a row of values at the same points.
pub trait Spectrum {
    type Value: Copy;
    const ZERO: Self::Value;
    const ONE: Self::Value;

    fn width(&self) -> usize;
    /// `e^{z·loss}`
    fn wave(&mut self, loss: f64) -> &[Self::Value];
    /// `E[e^{zw}]` and `E[w·e^{zw}]`, for the law's severity at this place.
    fn uncertain(&self, place: usize) -> [&[Self::Value]; 2];
    /// `sum += weight·row`
    fn add(sum: &mut [Self::Value], weight: f64, row: &[Self::Value]);
    /// `product *= row`
    fn multiply(product: &mut [Self::Value], row: &[Self::Value]);
    /// `sum += weight·one·other`
    fn add_product(sum: &mut [Self::Value], weight: f64, one: &[Self::Value], other: &[Self::Value]);
}

/// A member's fate in one row of one leaf, while the luck is swept from its best to its worst.
#[derive(Clone, Copy)]
struct Fate {
    /// On default, without an uncertain LGD's part.
    default_loss: f64,
    uncertain: Option<usize>,
    /// If it survives.
    loss: f64,
    /// The chance that something other than its own luck takes it.
    threat: f64,
    must_default: bool,
    has_defaulted: bool,
}

impl Fate {
    /// Whether its loss is more than one number, even once the luck is known.
    fn has_own_factor(&self) -> bool {
        self.uncertain.is_some() || (self.threat > 0.0 && !self.must_default)
    }

    /// Its part in a stretch's loss.
    fn plain_loss(&self) -> f64 {
        match self {
            _ if self.has_own_factor() => 0.0,
            Self { has_defaulted: true, .. } | Self { must_default: true, .. } => self.default_loss,
            _ => self.loss,
        }
    }

    /// The chance of its default, given the luck.
    fn chance(&self) -> f64 {
        if self.has_defaulted || self.must_default { 1.0 } else { self.threat }
    }
}

/// Below `luck`, a member has another loss.
#[derive(Clone, Copy)]
struct Step {
    luck: f64,
    member: usize,
    /// Nothing for its default.
    loss: Option<f64>,
}

/// What a sweep over one leaf's luck needs. It is kept from row to row.
#[derive(Default)]
struct Sweep {
    /// At the best luck, and as they stand.
    first_fates: Vec<Fate>,
    fates: Vec<Fate>,
    /// The highest luck first.
    steps: Vec<Step>,
    /// The members that have a factor of their own, and those that must default.
    special: Vec<usize>,
    /// Below this luck, a member that must survive would not.
    floor: f64,
    /// The chance that those escape their threats.
    escape: f64,
}

impl LeafMember {
    fn losses_in(&self, row: usize) -> &Losses {
        &self.losses[self.losses_by_row.get(row).map_or(0, |place| *place as usize)]
    }

    fn threat_in(&self, row: usize) -> f64 {
        1.0 - self
            .threats
            .iter()
            .filter(|(mask, _)| mask[row])
            .fold(self.escape, |escape, (_, chance)| escape * (1.0 - chance))
    }

    fn default_loss_in(&self, row: usize) -> f64 {
        let losses = self.losses_in(row);
        losses.fixed
            + losses.cyclical.iter().map(|(loss, cycle)| loss * (f64::from(cycle[row]) - 1.0)).sum::<f64>()
    }
}

impl Sweep {
    #[inline]
    fn begin(&mut self, members: &[LeafMember], row: usize) {
        self.first_fates.clear();
        self.steps.clear();
        self.special.clear();
        self.floor = 0.0;
        self.escape = 1.0;
        for (index, member) in members.iter().enumerate() {
            let losses = member.losses_in(row);
            let known = member.is_assumed_to_default.or(member.defaults.as_ref().map(|mask| mask[row]));
            let mut threat = member.threat_in(row);
            // For an obligor by itself, a threat is the same as worse luck.
            let folded = if members.len() == 1 { std::mem::take(&mut threat) } else { 0.0 };
            let luck = |chance: f32| f64::from(chance) + (1.0 - f64::from(chance)) * folded;
            let pd = luck(member.pds[row]);
            if known == Some(false) {
                self.floor = self.floor.max(pd);
                self.escape *= 1.0 - std::mem::take(&mut threat);
            }
            let fate = Fate {
                default_loss: member.default_loss_in(row),
                uncertain: losses.uncertain,
                loss: member.states.first().map_or(0.0, |(state, _)| losses.by_state[*state]),
                threat,
                must_default: known == Some(true) || threat == 1.0,
                has_defaulted: false,
            };
            for (state, chances) in member.states.iter().skip(1).filter(|_| !fate.must_default) {
                self.steps.push(Step {
                    luck: luck(chances[row]).max(pd),
                    member: index,
                    loss: Some(losses.by_state[*state]),
                });
            }
            self.steps.push(Step { luck: pd, member: index, loss: None });
            if fate.has_own_factor() || fate.must_default {
                self.special.push(index);
            }
            self.first_fates.push(fate);
        }
        if members.len() > 1 {
            self.steps.sort_by(|a, b| b.luck.total_cmp(&a.luck));
        }
    }

    /// Calls `visit` with each stretch that can happen: its chance, and its loss without the members' own factors.
    #[inline]
    fn run(&mut self, mut visit: impl FnMut(&Self, f64, f64)) {
        self.fates.clone_from(&self.first_fates);
        let mut loss: f64 = self.fates.iter().map(Fate::plain_loss).sum();
        let mut top = 1.0;
        for index in 0..=self.steps.len() {
            let step = self.steps.get(index).copied();
            let bottom = step.map_or(0.0, |step| step.luck).clamp(self.floor.min(top), top);
            let infected = self
                .special
                .iter()
                .map(|member| &self.fates[*member])
                .filter(|fate| fate.must_default && !fate.has_defaulted);
            let chance = infected.fold((top - bottom) * self.escape, |chance, fate| chance * fate.threat);
            if chance > 0.0 {
                visit(self, chance, loss);
            }
            top = bottom;
            let Some(step) = step else { break };
            let fate = &mut self.fates[step.member];
            let before = fate.plain_loss();
            match step.loss {
                Some(loss) => fate.loss = loss,
                None => fate.has_defaulted = true,
            }
            loss = if self.fates.len() == 1 {
                self.fates[0].plain_loss()
            } else {
                loss + (self.fates[step.member].plain_loss() - before)
            };
        }
    }

    fn with_own_factors(&self) -> impl Iterator<Item = (usize, &Fate)> {
        self.special
            .iter()
            .map(|member| (*member, &self.fates[*member]))
            .filter(|(_, fate)| fate.has_own_factor() && (fate.chance() > 0.0 || fate.loss != 0.0))
    }
}

/// Writes a member's own `E[e^{zL}]` to `row`, or with `times_loss` its `E[L·e^{zL}]`.
fn write_own_factor<S: Spectrum>(
    spectrum: &mut S,
    fate: &Fate,
    times_loss: bool,
    row: &mut [S::Value],
    spare: &mut [S::Value],
) {
    let weight = |loss: f64| if times_loss { loss } else { 1.0 };
    let chance = fate.chance();
    row.fill(S::ZERO);
    if chance > 0.0 {
        spare.fill(if fate.uncertain.is_some() { S::ZERO } else { S::ONE });
        let mut scale = weight(fate.default_loss);
        if let Some([transform, slope]) = fate.uncertain.map(|place| spectrum.uncertain(place)) {
            S::add(spare, std::mem::replace(&mut scale, 1.0), transform);
            if times_loss {
                S::add(spare, 1.0, slope);
            }
        }
        S::multiply(spare, spectrum.wave(fate.default_loss));
        S::add(row, chance * scale, spare);
    }
    if chance < 1.0 {
        S::add(row, (1.0 - chance) * weight(fate.loss), spectrum.wave(fate.loss));
    }
}

/// Room to work out laws in, on one spectrum's points.
pub struct ClusterTransform<V> {
    /// By node, for the row that was last worked out.
    sweeps: Vec<Sweep>,
    /// By node: its transform, and the chance of what it assumes.
    insides: Vec<V>,
    masses: Vec<f64>,
    /// By node: what its transform is multiplied by in the root's.
    outsides: Vec<V>,
    /// By a member's place among those with a factor of their own: the product of the factors before it.
    prefixes: Vec<V>,
    /// By a leaf's member: its plain loss in the stretch before.
    earlier_losses: Vec<f64>,
    rows: [Vec<V>; 4],
}

impl<V> Default for ClusterTransform<V> {
    fn default() -> Self {
        let (sweeps, insides, masses, outsides, prefixes, earlier_losses, rows) = Default::default();
        Self { sweeps, insides, masses, outsides, prefixes, earlier_losses, rows }
    }
}

impl<V: Copy> ClusterTransform<V> {
    /// The one loss that the cluster has in this row, if stops or switches leave no other.
    pub fn sure_loss(law: &ClusterLaw, row: usize) -> Option<f64> {
        let [Node::Leaf(members)] = &law.nodes[..] else { return None };
        let is_sure =
            |member: &LeafMember| member.threat_in(row) == 1.0 && member.losses_in(row).uncertain.is_none();
        members.iter().all(is_sure).then(|| members.iter().map(|member| member.default_loss_in(row)).sum())
    }

    /// `T` in this row, times the number beside it. That is the chance of what the row says of the cluster's own switches.
    pub fn transform<S: Spectrum<Value = V>>(
        &mut self,
        law: &ClusterLaw,
        row: usize,
        spectrum: &mut S,
    ) -> (&[V], f64) {
        let width = spectrum.width();
        self.insides.resize(law.nodes.len() * width, S::ZERO);
        self.masses.resize(law.nodes.len(), 0.0);
        self.sweeps.resize_with(self.sweeps.len().max(law.nodes.len()), Sweep::default);
        for row in &mut self.rows {
            row.resize(width, S::ZERO);
        }
        let [product, factor, spare, _] = &mut self.rows;
        for (index, node) in law.nodes.iter().enumerate() {
            let (earlier, later) = self.insides.split_at_mut(index * width);
            let inside = &mut later[..width];
            let of_child = |child: &usize| &earlier[child * width..][..width];
            let mut mass = 0.0;
            match node {
                Node::Leaf(members) => {
                    inside.fill(S::ZERO);
                    self.sweeps[index].begin(members, row);
                    self.sweeps[index].run(|sweep, chance, loss| {
                        mass += chance;
                        if sweep.with_own_factors().next().is_none() {
                            return S::add(inside, chance, spectrum.wave(loss));
                        }
                        product.copy_from_slice(spectrum.wave(loss));
                        for (_, fate) in sweep.with_own_factors() {
                            write_own_factor(spectrum, fate, false, factor, spare);
                            S::multiply(product, factor);
                        }
                        S::add(inside, chance, product);
                    });
                }
                Node::Sum([first, second]) => {
                    inside.copy_from_slice(of_child(first));
                    S::add(inside, 1.0, of_child(second));
                    mass = self.masses[*first] + self.masses[*second];
                }
                Node::Product(children) => {
                    inside.fill(S::ONE);
                    for child in children {
                        S::multiply(inside, of_child(child));
                    }
                    mass = children.iter().map(|child| self.masses[*child]).product();
                }
            }
            self.masses[index] = mass;
        }
        let root = law.nodes.len() - 1;
        (&self.insides[root * width..], self.masses[root])
    }

    /// Adds `outside·D` to each member's row of `sums`, with `D` scaled as `T` is. It is for the row that [`Self::transform`] was last called for.
    pub fn add_slopes<S: Spectrum<Value = V>>(
        &mut self,
        law: &ClusterLaw,
        spectrum: &mut S,
        outside: &[V],
        sums: &mut [V],
    ) {
        let width = spectrum.width();
        self.outsides.resize(law.nodes.len() * width, S::ZERO);
        self.outsides[(law.nodes.len() - 1) * width..].copy_from_slice(outside);
        for (index, node) in law.nodes.iter().enumerate().rev() {
            let (earlier, later) = self.outsides.split_at_mut(index * width);
            let outside = &later[..width];
            let inside = |child: &usize| &self.insides[child * width..][..width];
            match node {
                Node::Leaf(members) => self.add_leaf_slopes(members, spectrum, index, sums),
                Node::Sum(children) => {
                    for child in children {
                        earlier[child * width..][..width].copy_from_slice(outside);
                    }
                }
                Node::Product(children) => {
                    let running = &mut self.rows[0];
                    running.copy_from_slice(outside);
                    for child in children {
                        earlier[child * width..][..width].copy_from_slice(running);
                        S::multiply(running, inside(child));
                    }
                    running.fill(S::ONE);
                    for child in children.iter().rev() {
                        S::multiply(&mut earlier[child * width..][..width], running);
                        S::multiply(running, inside(child));
                    }
                }
            }
        }
    }

    /// A plain loss changes only at its member's steps. So, by summing by parts, it is multiplied only there, by all that came before.
    fn add_leaf_slopes<S: Spectrum<Value = V>>(
        &mut self,
        members: &[LeafMember],
        spectrum: &mut S,
        node: usize,
        sums: &mut [V],
    ) {
        let width = spectrum.width();
        let Self {
            sweeps, outsides, prefixes, earlier_losses, rows: [product, factor, spare, so_far], ..
        } = self;
        let outside = &outsides[node * width..][..width];
        let sum_of = |member: usize| members[member].place * width..(members[member].place + 1) * width;
        so_far.fill(S::ZERO);
        earlier_losses.clear();
        sweeps[node].run(|sweep, chance, loss| {
            if earlier_losses.is_empty() {
                earlier_losses.extend(sweep.fates.iter().map(Fate::plain_loss));
            }
            for (member, (fate, earlier)) in sweep.fates.iter().zip(earlier_losses.iter_mut()).enumerate() {
                if fate.plain_loss() != *earlier {
                    S::add_product(&mut sums[sum_of(member)], *earlier - fate.plain_loss(), outside, so_far);
                    *earlier = fate.plain_loss();
                }
            }
            if sweep.with_own_factors().next().is_none() {
                return S::add(so_far, chance, spectrum.wave(loss));
            }

            product.copy_from_slice(spectrum.wave(loss));
            prefixes.clear();
            for (_, fate) in sweep.with_own_factors() {
                prefixes.extend_from_slice(product);
                write_own_factor(spectrum, fate, false, factor, spare);
                S::multiply(product, factor);
            }
            S::add(so_far, chance, product);

            product.copy_from_slice(outside);
            let with_factors: smallvec::SmallVec<[(usize, &Fate); 8]> = sweep.with_own_factors().collect();
            for ((member, fate), prefix) in
                with_factors.into_iter().zip(prefixes.chunks_exact_mut(width)).rev()
            {
                write_own_factor(spectrum, fate, true, factor, spare);
                S::multiply(prefix, factor);
                S::multiply(prefix, product);
                S::add(&mut sums[sum_of(member)], chance, prefix);
                write_own_factor(spectrum, fate, false, factor, spare);
                S::multiply(product, factor);
            }
        });
        for (member, loss) in earlier_losses.iter().enumerate().filter(|(_, loss)| **loss != 0.0) {
            S::add_product(&mut sums[sum_of(member)], *loss, outside, so_far);
        }
    }
}
