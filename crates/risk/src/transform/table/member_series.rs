//! Each member's part in a large cluster, as a series in `z`.
//!
//! ```text
//! E[L_i·e^{zL}] / E[e^{zL}] = Σ_j κ(L_i, L, …, L)·zʲ / j!        for the cluster's loss L, which comes j times in the cumulant
//! ```
//!
//! The table needs the cluster's whole transform. A contribution needs only the frequencies that shape the tail, and for most
//! clusters the series holds there.

use crate::model::{ClusterLaw, ClusterTransform, Moments, Spectrum};
use crate::transform::terms::ORDER;

#[derive(Debug)]
pub struct MemberSeries {
    /// By member, order and row. Losses are in units of `unit`, so that single precision has room for their powers.
    cumulants: Vec<f32>,
    rows: usize,
    pub unit: f64,
}

impl MemberSeries {
    pub(super) fn new(law: &ClusterLaw, rows: usize, unit: f64) -> Self {
        let mut spectrum = Moments::<ORDER>::of(law);
        let mut work = ClusterTransform::default();
        let mut cumulants = vec![0.0; law.members * ORDER * rows];
        let mut slopes = vec![Moments::<ORDER>::ZERO; law.members];
        let scales: [f64; ORDER] = std::array::from_fn(|order| unit.powi(-1 - order as i32));
        for row in 0..rows {
            let (transform, _) = work.transform(law, row, &mut spectrum);
            let outside = [Moments::reciprocal(&transform[0])];
            slopes.fill(Moments::<ORDER>::ZERO);
            work.add_slopes(law, &mut spectrum, &outside, &mut slopes);
            for (member, slope) in slopes.iter().enumerate() {
                for order in 0..ORDER {
                    cumulants[(member * ORDER + order) * rows + row] = (slope[order] * scales[order]) as f32;
                }
            }
        }
        Self { cumulants, rows, unit }
    }

    /// By row. Those of order zero are the member's mean losses.
    pub fn cumulants(&self, member: usize, order: usize) -> &[f32] {
        &self.cumulants[(member * ORDER + order) * self.rows..][..self.rows]
    }
}
