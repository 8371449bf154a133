//! `[[limits]]`: the rules, and what a value means under one. `limit_list` says which of them apply to a key.

use hashbrown::HashMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tailwatch_risk::portfolio::{Catalog, Money, Scope, Text, plain_label};
use tailwatch_risk::setting::{SettingError, require, suggestion};

use super::reading::{Metric, Reading};

const MAX_LIMITS: usize = 100_000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum State {
    #[default]
    Ok,
    Warning,
    Breach,
}

impl State {
    pub fn as_str(self) -> &'static str {
        ["ok", "warning", "breach"][self as usize]
    }
}

/// What a limit's value is read from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// The book's exact sums.
    Sums,
    /// The risk figures under the config's own model.
    BaseCase,
    /// Those under the stress scenario with this index.
    Stress(usize),
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LimitSettings {
    pub name: String,
    pub scope: Scope,
    pub metric: Metric,
    pub max: Option<f64>,
    pub min: Option<f64>,
    pub warn_at: Option<f64>,
    pub key: Option<String>,
    pub rating: Option<String>,
    pub stress: Option<String>,
    #[serde(default)]
    pub hysteresis: f64,
    #[serde(default)]
    pub second_approver: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Rule {
    pub name: Text,
    pub scope: Scope,
    pub metric: Metric,
    pub source: Source,
    pub is_max: bool,
    pub threshold: f64,
    pub key: Option<Text>,
    pub second_approver: bool,
    pub(super) rating: Option<u16>,
    /// The same, as the catalog spells it.
    pub rating_name: Option<String>,
    pub stress_name: Option<String>,
    warn_at: Option<f64>,
    hysteresis: f64,
}

/// A breach lies beyond its edge, and a warning begins at its own.
pub(super) struct Edges {
    pub breach: f64,
    pub warning: Option<f64>,
}

impl Rule {
    /// The state at `value`. It improves on `previous` only once the value is clear of the hysteresis.
    pub fn judge(&self, value: f64, threshold: f64, previous: State) -> State {
        let Edges { breach, warning } = self.edges(threshold, previous);
        if self.is_further_out(value, breach) {
            State::Breach
        } else if warning.is_some_and(|warning| value == warning || self.is_further_out(value, warning)) {
            State::Warning
        } else {
            State::Ok
        }
    }

    /// The values at which the state changes, for a key that is in the state `previous`.
    pub(super) fn edges(&self, threshold: f64, previous: State) -> Edges {
        // A minimum is a maximum on the negative. Its warning lies as far above it as a maximum's lies below.
        let sign = if self.is_max { 1.0 } else { -1.0 };
        let limit = sign * threshold;
        let hysteresis =
            |state: State, of: f64| if previous >= state { self.hysteresis * of.abs() } else { 0.0 };
        let warning = self.warn_at.filter(|_| limit != 0.0).map(|share| {
            let warning = if limit >= 0.0 { limit * share } else { limit / share };
            // Where a share of the limit would reach down to zero, the warning could never end.
            let hysteresis = hysteresis(
                State::Warning,
                if limit > 0.0 && self.hysteresis >= share { warning } else { limit },
            );
            // 0.9 of 110 is a hair above 99 in binary, and 99 must warn.
            sign * (warning - warning.abs() * 2.0 * f64::EPSILON - hysteresis)
        });
        Edges { breach: sign * (limit - hysteresis(State::Breach, limit)), warning }
    }

    /// Whether `value` lies on the breach's side of `other`: above it for a maximum, and below it for a minimum.
    pub fn is_further_out(&self, value: f64, other: f64) -> bool {
        if self.is_max { value > other } else { value < other }
    }

    /// The metric's value, unless a general minimum meets a customer, country or desk with nothing on the book.
    pub fn value(&self, reading: &Reading) -> Option<f64> {
        let listed =
            self.key.is_some() || matches!(self.scope, Scope::Portfolio | Scope::Segment | Scope::Rating);
        reading
            .value(self.metric)
            .filter(|_| self.is_max || listed || reading.total.gross_exposure() > Money::ZERO)
    }

    /// Whether part of a book can be beyond this limit when the whole is within it. Only a maximum on a sum cannot.
    pub fn needs_whole_book(&self) -> bool {
        self.source != Source::Sums || self.metric == Metric::Hhi || !self.is_max
    }

    /// Below this value a maximum raises nothing.
    pub fn quiet_below(&self) -> f64 {
        self.threshold * self.warn_at.unwrap_or(1.0)
    }
}

/// Indexes into [`Rules::all`].
#[derive(Debug, Default, PartialEq)]
pub(super) struct OfScope {
    pub general: Vec<usize>,
    /// By the key's plain form.
    pub keyed: HashMap<Text, Vec<usize>>,
    /// The keyed rules that rest on capital.
    pub keyed_on_capital: Vec<usize>,
    sources: Vec<Source>,
    pub quiet: QuietAmounts,
    /// Whether any rule is for one rating.
    pub has_ratings: bool,
}

/// A key is within all of a scope's limits on sums while its exposure and its expected loss are below the first two, and within all
/// those on capital while that is below the third. One is minus infinity if some limit of its kind is no maximum on it.
#[derive(Debug, PartialEq)]
pub(super) struct QuietAmounts {
    pub exposure: f64,
    pub expected_loss: f64,
    pub capital: f64,
}

impl Default for QuietAmounts {
    fn default() -> Self {
        Self { exposure: f64::INFINITY, expected_loss: f64::INFINITY, capital: f64::INFINITY }
    }
}

impl QuietAmounts {
    fn allow_for(&mut self, rule: &Rule) {
        let is_plain =
            rule.is_max && matches!(rule.metric, Metric::Exposure | Metric::ExpectedLoss | Metric::Capital);
        let amount = match (rule.source, rule.metric) {
            (Source::Stress(_), _) => return,
            (Source::Sums, Metric::ExpectedLoss) => &mut self.expected_loss,
            (Source::Sums, _) => &mut self.exposure,
            (Source::BaseCase, _) => &mut self.capital,
        };
        // The amounts that are set against it are good only to a rounding.
        *amount = amount.min(if is_plain { (1.0 - 1e-12) * rule.quiet_below() } else { f64::NEG_INFINITY });
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Rules {
    pub all: Vec<Rule>,
    scopes: [OfScope; Scope::ALL.len()],
}

impl Rules {
    pub fn new(
        settings: &[LimitSettings],
        catalog: &Catalog,
        stresses: &[&str],
    ) -> Result<Self, SettingError> {
        require(settings.len() <= MAX_LIMITS, &["limits"], format!("at most {MAX_LIMITS} are allowed"))?;
        let mut rules = Self::default();
        let mut first_named: HashMap<Text, usize> = HashMap::new();
        for (index, given) in settings.iter().enumerate() {
            let place = index.to_string();
            let rule = read(given, &place, catalog, stresses)?;
            let path = ["limits", &place, "name"];
            if let Some(first) = rules.all.get(*first_named.entry(rule.name.clone()).or_insert(index)) {
                let alike = (first.scope, first.metric, first.source, first.is_max)
                    == (rule.scope, rule.metric, rule.source, rule.is_max);
                require(
                    alike,
                    &path,
                    "limits that share a name must share their scope, metric, stress and direction",
                )?;
            }
            let scope = &mut rules.scopes[rule.scope as usize];
            if !scope.sources.contains(&rule.source) {
                scope.sources.push(rule.source);
            }
            scope.quiet.allow_for(&rule);
            scope.has_ratings |= rule.rating.is_some();
            if rule.key.is_some() && rule.source == Source::BaseCase {
                scope.keyed_on_capital.push(index);
            }
            let peers = match &rule.key {
                Some(key) => scope.keyed.entry(plain_label(key)).or_default(),
                None => &mut scope.general,
            };
            let repeated = peers
                .iter()
                .map(|peer| &rules.all[*peer])
                .any(|peer| (&peer.name, &peer.key, peer.rating) == (&rule.name, &rule.key, rule.rating));
            require(!repeated, &path, "an earlier limit has the same name, key and rating")?;
            peers.push(index);
            rules.all.push(rule);
        }
        Ok(rules)
    }

    pub fn watches(&self, scope: Scope, source: Source) -> bool {
        self.scopes[scope as usize].sources.contains(&source)
    }

    pub fn has_source(&self, source: Source) -> bool {
        Scope::ALL.iter().any(|scope| self.watches(*scope, source))
    }

    pub(super) fn has_shares(&self) -> bool {
        self.all.iter().any(|rule| rule.metric == Metric::CapitalShare)
    }

    pub fn named(&self, name: &str) -> Option<&Rule> {
        self.all.iter().find(|rule| rule.name == name)
    }

    /// Whether any limit of this name asks for one.
    pub fn needs_second_approver(&self, name: &str) -> bool {
        self.all.iter().any(|rule| rule.name == name && rule.second_approver)
    }

    pub(super) fn of_scope(&self, scope: Scope) -> &OfScope {
        &self.scopes[scope as usize]
    }
}

fn read(
    given: &LimitSettings,
    place: &str,
    catalog: &Catalog,
    stresses: &[&str],
) -> Result<Rule, SettingError> {
    let path = |key| ["limits", place, key];
    let scope = given.scope;
    let metric = given.metric;
    let printable = |text: &str| (1..=256).contains(&text.len()) && !text.contains(char::is_control);
    require(printable(&given.name), &path("name"), "must be 1 to 256 bytes of printable text")?;
    let threshold = given
        .max
        .xor(given.min)
        .ok_or_else(|| SettingError::new(&["limits", place], "give either max or min"))?;
    let bound = path(if given.max.is_some() { "max" } else { "min" });
    require(threshold.abs() <= 1e3 * Money::MAX_AMOUNT, &bound, "must be a finite number")?;
    require(!metric.is_ratio() || threshold.abs() <= 1.0, &bound, "must be a fraction (15% is 0.15)")?;
    require(threshold >= 0.0 || metric == Metric::Raroc, &bound, "must not be negative")?;
    require(
        given.warn_at.is_none_or(|share| share > 0.0 && share <= 1.0),
        &path("warn_at"),
        "must be a fraction of the limit, such as 0.9",
    )?;
    require(
        (0.0..=0.5).contains(&given.hysteresis),
        &path("hysteresis"),
        "must be a fraction of the limit from 0 to 0.5",
    )?;
    let constant =
        matches!((scope, metric), (Scope::Obligor, Metric::Hhi) | (Scope::Portfolio, Metric::CapitalShare));
    require(!constant, &path("metric"), "is always 1 in this scope")?;

    let is_indirect = matches!(metric, Metric::IndirectExposure | Metric::TotalExposure);
    require(
        !is_indirect || scope != Scope::Desk,
        &path("metric"),
        "counts guarantees by their guarantor, which has no desk",
    )?;

    let unknown = |key, name: &str, table: &str, known: Vec<&str>| {
        SettingError::new(&path(key), format!("`{name}` is not in {table}{}", suggestion(name, known)))
    };
    let rating =
        |key, name: &str| catalog.rating(name).ok_or_else(|| unknown(key, name, "[ratings]", Vec::new()));
    let key = match (scope, given.key.as_deref().map(str::trim)) {
        (_, None) => None,
        (Scope::Portfolio, Some(_)) => {
            return Err(SettingError::new(&path("key"), "the portfolio has no keys"));
        }
        (Scope::Segment, Some(name)) => {
            let known = || catalog.segments.iter().map(String::as_str).collect();
            Some(
                catalog.segments[usize::from(
                    catalog.segment(name).ok_or_else(|| unknown("key", name, "[segments]", known()))?,
                )]
                .as_str(),
            )
        }
        (Scope::Rating, Some(name)) if catalog.rating_or_default(name) == Some(catalog.default_index()) => {
            Some(catalog.default_name())
        }
        (Scope::Rating, Some(name)) => Some(catalog.rating_name(rating("key", name)?)),
        (_, name) => name,
    };
    require(given.rating.is_none() || scope == Scope::Obligor, &path("rating"), "needs scope = \"obligor\"")?;
    let source = match &given.stress {
        Some(name) => {
            let supported = matches!(scope, Scope::Portfolio | Scope::Segment)
                && matches!(metric, Metric::Capital | Metric::ExpectedLoss);
            require(
                supported,
                &path("stress"),
                "a stress limit is on capital or expected_loss, of the portfolio or a segment",
            )?;
            Source::Stress(
                stresses
                    .iter()
                    .position(|known| known == name)
                    .ok_or_else(|| unknown("stress", name, "[[stress]]", stresses.to_vec()))?,
            )
        }
        None if metric.is_exact() => Source::Sums,
        None => Source::BaseCase,
    };
    let grade = given.rating.as_deref().map(|name| rating("rating", name)).transpose()?;
    Ok(Rule {
        name: given.name.as_str().into(),
        is_max: given.max.is_some(),
        key: key.map(Text::from),
        rating: grade,
        rating_name: grade.map(|grade| catalog.rating_name(grade).into()),
        stress_name: given.stress.clone(),
        warn_at: given.warn_at,
        hysteresis: given.hysteresis,
        second_approver: given.second_approver,
        scope,
        metric,
        source,
        threshold,
    })
}
