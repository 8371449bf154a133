//! The chance that two names default in the same year.
//!
//! ```text
//! joint PD = E[p_a·p_b]        default correlation = (joint − PD_a·PD_b) / √(PD_a(1 − PD_a)·PD_b(1 − PD_b))
//! ```
//!
//! The mean is over the two segments' factors and the mixing variable, by quadrature.

use super::credit_model::Model;
use super::credit_name::{Cell, CreditName};
use super::dependence::ConditionalPd;
use crate::normal::{cdf, nodes};

const NODES: usize = 200;
const INNER_NODES: usize = 64;

impl Model {
    /// Without contagion.
    pub fn joint_pd(&self, a: &CreditName, b: Cell) -> f64 {
        let first = a.class.segment;
        let second = b.class.segment;
        let own = self.name_curve(a);
        let other = self.cell_curve(b);
        let r = self.correlation[(first.into(), second.into())];
        let rest = (1.0 - r * r).max(0.0).sqrt();
        let given = |y: f64, scale: f64| match other {
            ConditionalPd::Probit { level, slope } => {
                cdf((level * scale - slope * self.factor(second, r * y)) / (slope * rest).hypot(1.0))
            }
            _ => nodes(INNER_NODES)
                .map(|(z, weight)| weight * other.at(self.factor(second, r * y + rest * z), scale))
                .sum(),
        };
        let [mut pd_a, mut pd_b, mut both] = [0.0; 3];
        for ((scale, share), (y, weight)) in
            self.scales().iter().flat_map(|scale| nodes(NODES).map(move |node| (scale, node)))
        {
            let p = own.at(self.factor(first, y), *scale);
            let q = given(y, *scale);
            let weight = weight * share;
            pd_a += weight * p;
            pd_b += weight * q;
            both += weight * p * q;
        }
        // Transfer stops are independent of the factors, and of each other unless the country is the same.
        let stop_a = self.catalog.total_pd(0.0, a.class.transfer);
        let stop_b = self.catalog.total_pd(0.0, b.class.transfer);
        let stop_both = match a.class.transfer.zip(b.class.transfer) {
            Some((one, two)) if one.country == two.country => stop_a * self.catalog.pass_through(two),
            _ => stop_a * stop_b,
        };
        both + (pd_a - both) * stop_b + (pd_b - both) * stop_a + (1.0 - pd_a - pd_b + both) * stop_both
    }
}
