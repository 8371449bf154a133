//! The series that say whether the model's inputs still hold.

use tailwatch_monitor::analysis::{backtest, watch_list};
use tailwatch_monitor::machine::MonitorView;
use tailwatch_risk::setting::label;

use super::families::MetricFamilies;

pub fn write(sheet: &mut MetricFamilies, view: &MonitorView) {
    for line in backtest(view.snapshot.risk.model(), &view.durable.experience) {
        let scope = label(line.scope);
        let labels = [("scope", scope.as_str()), ("key", &line.key)];
        let mut put = |name, help, value: Option<f64>| {
            if let Some(value) = value {
                sheet.put(name, help, &labels, value);
            }
        };
        let defaults = line.defaults.as_ref();
        let lgd = line.lgd.as_ref();
        put("backtest_defaults_seen", "Defaults in the time at risk", defaults.map(|test| test.seen as f64));
        put(
            "backtest_defaults_expected",
            "Those that the PDs give for that time",
            defaults.map(|test| test.expected),
        );
        put(
            "backtest_defaults_bound",
            "The count at which the light turns red",
            defaults.map(|test| test.red_from as f64),
        );
        put(
            "backtest_lgd_assumed",
            "The mean LGD of the loans that were written off",
            lgd.map(|test| test.assumed),
        );
        put("backtest_lgd_realised", "Their mean loss over exposure", lgd.map(|test| test.realised));
        for (test, light) in
            [("pd", defaults.map(|test| test.light)), ("lgd", lgd.and_then(|test| test.light))]
        {
            let labels = [labels[0], labels[1], ("test", test)];
            if let Some(light) = light {
                sheet.put(
                    "backtest_light",
                    "0 is green, 1 yellow and 2 red",
                    &labels,
                    f64::from(light as u8),
                );
            }
        }
    }
    let watched = watch_list(&view.snapshot.book);
    for (direction, is_worse) in [("worse", true), ("better", false)] {
        let own = watched.iter().filter(|name| (name.notches > 0) == is_worse);
        let labels = [("direction", direction)];
        sheet.put(
            "watched_obligors",
            "Names whose market PD has left their rating",
            &labels,
            own.clone().count() as f64,
        );
        sheet.put(
            "watched_exposure",
            "Their exposure",
            &labels,
            own.fold(0.0, |sum, name| sum + name.exposure),
        );
    }
}
