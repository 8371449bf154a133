//! Makes contributions add up to their total.
//!
//! ```text
//! share ← min(bound, share · (1 + (total − Σ shares) / Σ shares that can move))
//! ```
//!
//! It is repeated, because a share that reaches its bound leaves part of the gap to the others.

/// Scales shares so that they add up to `total` while none passes its bound.
pub fn balance(shares: &mut [f64], bounds: &[f64], total: f64) {
    for _ in 0..32 {
        let sum: f64 = shares.iter().sum();
        let movable = |share: f64, bound: f64| sum > total || share < bound;
        let free: f64 = shares
            .iter()
            .zip(bounds)
            .filter(|(share, bound)| movable(**share, **bound))
            .map(|(share, _)| share)
            .sum();
        if (total - sum).abs() <= 1e-12 * total || free <= 0.0 {
            return;
        }
        for (share, bound) in shares.iter_mut().zip(bounds) {
            *share = (*share * (1.0 + (total - sum) / free)).min(*bound);
        }
    }
}
