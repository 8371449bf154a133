//! How accurate a computation must be, and how much it may spend on that.

use crate::estimate::Estimate;

#[derive(Debug, PartialEq)]
pub struct AccuracyTarget {
    /// Relative errors above these are flagged.
    pub es_tolerance: f64,
    pub var_tolerance: f64,
    /// Refining stops at this share of them.
    pub(crate) aim: f64,
    /// Refining goes on until contributions that matter have this relative error too. Missing it is not flagged.
    pub(crate) contribution_aim: Option<f64>,
    /// Sobol scenarios to start with.
    pub(crate) scenarios: usize,
    /// The same for a lumpy book, whose grid has many more frequencies.
    pub(crate) lumpy_scenarios: usize,
    /// Whether the factors are rounded to levels on a smooth grid. That makes an evaluation much faster, and its sampling error a little larger.
    pub(crate) rounds_factors: bool,
    /// Whether scenarios are added to settle which of two atoms VaR is on. Otherwise the doubt is only stated.
    pub(crate) settles_atoms: bool,
    /// The numbers of frequencies to try.
    pub(crate) smooth: &'static [usize],
    pub(crate) lattice: &'static [usize],
    /// A lattice's range over VaR.
    pub(crate) lattice_room: f64,
    /// Bounds on scenarios × frequencies, at 32 bytes each, and on that times the large names.
    pub(crate) max_entries: usize,
    pub(crate) max_work: f64,
    /// On a lattice with at most this many large names, figures are taken from the names' true losses.
    pub(crate) sharpen_up_to: usize,
}

impl AccuracyTarget {
    pub const FULL: Self = Self {
        es_tolerance: 0.002,
        var_tolerance: 0.003,
        aim: 0.7,
        contribution_aim: None,
        scenarios: 8192,
        lumpy_scenarios: 4096,
        rounds_factors: false,
        settles_atoms: true,
        smooth: &[96, 192, 384],
        lattice: &[512, 1024, 2048, 4096],
        lattice_room: 1.35,
        max_entries: 1 << 24,
        max_work: 2e10,
        sharpen_up_to: usize::MAX,
    };

    /// For figures whose contributions will be shown.
    pub const REPORT: Self = Self { contribution_aim: Some(0.02), ..Self::FULL };

    pub const LIVE: Self = Self {
        es_tolerance: 0.005,
        var_tolerance: 0.01,
        aim: 0.9,
        contribution_aim: None,
        scenarios: 4096,
        lumpy_scenarios: 512,
        rounds_factors: true,
        settles_atoms: false,
        smooth: &[64, 128, 256],
        lattice: &[512, 1024],
        lattice_room: 2.0,
        max_entries: 1 << 21,
        max_work: 2e9,
        sharpen_up_to: 16,
    };

    /// A rough look, to find the range and to aim the scenarios.
    pub(crate) const PILOT: Self = Self { scenarios: 1024, lattice: &[128], sharpen_up_to: 0, ..Self::LIVE };

    pub(crate) fn for_figures_alone(&'static self) -> &'static Self {
        if self.contribution_aim.is_some() { &Self::FULL } else { self }
    }

    /// The larger of the two figures' errors, each as a multiple of its tolerance.
    pub(crate) fn excess(&self, var: &Estimate, es: &Estimate, part: impl Fn(&Estimate) -> f64) -> f64 {
        let ratio = |figure: &Estimate, tolerance: f64| match part(figure) {
            0.0 => 0.0,
            error => error / (tolerance * figure.value),
        };
        ratio(var, self.var_tolerance).max(ratio(es, self.es_tolerance))
    }
}
