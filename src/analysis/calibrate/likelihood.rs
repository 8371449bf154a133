//! Maximum likelihood in two parameters, with profile-likelihood intervals.

use super::Interval;
use crate::normal::root;

/// Half of the 95% point of χ² with one degree of freedom.
const DROP: f64 = 1.920_729;

pub type Range = (f64, f64);

/// Where a function with one peak is highest, which may be at an end.
fn peak((low, high): Range, f: impl Fn(f64) -> f64) -> f64 {
    let nudge = 1e-6 * (high - low);
    let fall = |x: f64| (f((x - nudge).max(low)) - f((x + nudge).min(high))) / 2e-6;
    root(low, high, |x| Some(fall(x)).filter(|fall| fall.abs() > 1e-3).unwrap_or(0.0))
}

/// Both parameters. Nothing if the peak is at the first one's ends or the second one's upper end.
pub fn maximise(ranges: [Range; 2], likelihood: impl Fn(f64, f64) -> f64) -> Option<[Interval; 2]> {
    let best_first = |second: f64| peak(ranges[0], |first| likelihood(first, second));
    let by_second = |second: f64| likelihood(best_first(second), second);
    let by_first = |first: f64| likelihood(first, peak(ranges[1], |second| likelihood(first, second)));
    let second = peak(ranges[1], by_second);
    let (first, top) = (best_first(second), by_second(second));
    let interval = |value: f64, (low, high): Range, profile: &dyn Fn(f64) -> f64| {
        let above = |x: f64| Some(profile(x) - top + DROP).filter(|gap| gap.abs() > 1e-4).unwrap_or(0.0);
        Interval { value, low: root(low, value, above), high: root(value, high, |x| -above(x)) }
    };
    let is_inside = top.is_finite() && ranges[0].0 < first && first < ranges[0].1 && second < ranges[1].1;
    is_inside.then(|| [interval(first, ranges[0], &by_first), interval(second, ranges[1], &by_second)])
}
