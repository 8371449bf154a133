//! Maximum likelihood in two parameters, with profile-likelihood intervals.
//!
//! ```text
//! interval of a = { a : max_b ℓ(a, b) ≥ max ℓ − χ²₁(95%) / 2 }        for the log-likelihood ℓ
//! ```

use std::ops::Range;

use tailwatch_risk::normal::root;

use super::interval::Interval;

/// Half of the 95% point of χ² with one degree of freedom.
const DROP: f64 = 1.920_729;

/// Where a function with one peak is highest, which may be at an end.
fn peak(range: &Range<f64>, f: impl Fn(f64) -> f64) -> f64 {
    let Range { start: low, end: high } = *range;
    let nudge = 1e-6 * (high - low);
    let fall = |x: f64| (f((x - nudge).max(low)) - f((x + nudge).min(high))) / 2e-6;
    root(low, high, |x| Some(fall(x)).filter(|fall| fall.abs() > 1e-3).unwrap_or(0.0))
}

/// Both parameters. Nothing if the peak is at the first one's ends or the second one's upper end.
pub fn maximise(ranges: [Range<f64>; 2], likelihood: impl Fn(f64, f64) -> f64) -> Option<[Interval; 2]> {
    let [first_range, second_range] = &ranges;
    let best_first = |second: f64| peak(first_range, |first| likelihood(first, second));
    let by_second = |second: f64| likelihood(best_first(second), second);
    let by_first = |first: f64| likelihood(first, peak(second_range, |second| likelihood(first, second)));
    let second = peak(second_range, by_second);
    let first = best_first(second);
    let top = by_second(second);
    let interval = |value: f64, range: &Range<f64>, profile: &dyn Fn(f64) -> f64| {
        let above = |x: f64| Some(profile(x) - top + DROP).filter(|gap| gap.abs() > 1e-4).unwrap_or(0.0);
        Interval { value, low: root(range.start, value, above), high: root(value, range.end, |x| -above(x)) }
    };
    let is_inside =
        top.is_finite() && first_range.start < first && first < first_range.end && second < second_range.end;
    is_inside.then(|| [interval(first, first_range, &by_first), interval(second, second_range, &by_second)])
}
