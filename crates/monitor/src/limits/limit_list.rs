//! The one list of which limits apply to which keys. The monitor, the pre-deal check, the report, the routes and the
//! optimiser all ask it, so they cannot disagree.

use smallvec::SmallVec;
use tailwatch_risk::book::BookView;
use tailwatch_risk::portfolio::{Scope, ScopeKey, Text, Total, plain_label};

use super::rules::{Rule, Rules};

/// What a limit is checked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LimitKey {
    InBook(ScopeKey),
    /// No event has named it. It holds nothing, which a minimum must notice.
    OnlyInConfig {
        scope: Scope,
        /// The index of the first rule that names it.
        rule: usize,
    },
}

impl LimitKey {
    pub fn scope(self) -> Scope {
        match self {
            Self::InBook(ScopeKey { scope, .. }) | Self::OnlyInConfig { scope, .. } => scope,
        }
    }

    pub fn in_book(self) -> Option<ScopeKey> {
        match self {
            Self::InBook(key) => Some(key),
            Self::OnlyInConfig { .. } => None,
        }
    }
}

impl From<ScopeKey> for LimitKey {
    fn from(key: ScopeKey) -> Self {
        Self::InBook(key)
    }
}

pub type RulesOfKey<'a> = SmallVec<[&'a Rule; 4]>;

#[derive(Clone, Copy)]
pub struct LimitList<'a> {
    pub rules: &'a Rules,
    pub book: &'a BookView,
}

impl<'a> LimitList<'a> {
    /// Every key of a scope that the book has or a rule names, in order.
    pub fn keys(self, scope: Scope) -> Vec<LimitKey> {
        let members = match scope {
            Scope::Obligor => self.book.customers().collect(),
            _ => self.book.totals.members(scope),
        };
        let mut keys: Vec<LimitKey> =
            members.into_iter().map(|member| ScopeKey { scope, member }.into()).collect();
        for rule in self.rules.of_scope(scope).keyed.values().flatten() {
            keys.extend(self.keys_named_by(*rule));
        }
        keys.sort();
        keys.dedup();
        keys
    }

    /// What the `key` of the rule with this index stands for.
    pub(super) fn keys_named_by(self, rule: usize) -> SmallVec<[LimitKey; 2]> {
        let Rule { scope, key: Some(name), .. } = &self.rules.all[rule] else { return SmallVec::new() };
        if *scope == Scope::Obligor {
            let known = self
                .book
                .obligors
                .alike(name)
                .into_iter()
                .filter(|number| (*number as usize) < self.book.positions.len());
            let keys: SmallVec<_> = known.map(|number| ScopeKey::obligor(number).into()).collect();
            if !keys.is_empty() {
                return keys;
            }
        }
        self.find(*scope, name).into_iter().collect()
    }

    /// Puts the book's own keys in the place of those that have come into it, and sorts them all.
    pub fn bring_up_to_date(self, keys: &mut Vec<LimitKey>) {
        for index in 0..keys.len() {
            if let LimitKey::OnlyInConfig { rule, .. } = keys[index] {
                let mut named = self.keys_named_by(rule).into_iter();
                keys[index] = named.next().unwrap_or(keys[index]);
                keys.extend(named);
            }
        }
        keys.sort_unstable();
        keys.dedup();
    }

    /// Whether a rule has this key's name as its own.
    pub fn is_named_by_a_rule(self, key: ScopeKey) -> bool {
        !self.rules.of_scope(key.scope).keyed.is_empty()
            && !self.keyed(key.scope, &self.book.key_name(key)).is_empty()
    }

    /// The key of this name, if the book has it or a rule names it.
    pub fn find(self, scope: Scope, name: &str) -> Option<LimitKey> {
        self.book.find_key(scope, name).map(LimitKey::InBook).or_else(|| self.as_named_in_config(scope, name))
    }

    /// What stands for a key of this name until an event brings it into the book.
    pub(super) fn as_named_in_config(self, scope: Scope, name: &str) -> Option<LimitKey> {
        self.keyed(scope, name).first().map(|rule| LimitKey::OnlyInConfig { scope, rule: *rule })
    }

    fn keyed(self, scope: Scope, name: &str) -> &'a [usize] {
        self.rules.of_scope(scope).keyed.get(&plain_label(name)).map_or(&[], Vec::as_slice)
    }

    /// A label that a rule names is spelt as the config spells it.
    pub fn name(self, key: LimitKey) -> Text {
        let of_rule = |rule: usize| self.rules.all[rule].key.clone().unwrap_or_default();
        match key {
            LimitKey::OnlyInConfig { rule, .. } => of_rule(rule),
            LimitKey::InBook(key) => {
                let name = self.book.key_name(key);
                let is_label = matches!(key.scope, Scope::Country | Scope::Desk | Scope::Group);
                match self.keyed(key.scope, &name).first() {
                    Some(rule) if is_label => of_rule(*rule),
                    _ => name,
                }
            }
        }
    }

    pub fn total(self, key: LimitKey) -> Total {
        key.in_book().map(|key| self.book.total(key)).unwrap_or_default()
    }

    /// Whether the key is below every limit on a sum that its scope has, whichever of them apply to it.
    pub(super) fn are_sums_quiet(self, key: LimitKey) -> bool {
        let quiet = &self.rules.of_scope(key.scope()).quiet;
        key.in_book().is_some_and(|key| {
            self.book.gross_exposure(key).approx() < quiet.exposure
                && (quiet.expected_loss == f64::INFINITY
                    || self.book.total(key).expected_loss.approx() < quiet.expected_loss)
        })
    }

    /// An obligor's rating, as limits by rating go by it.
    pub fn grade(self, key: LimitKey) -> Option<u16> {
        let obligor = key.in_book().filter(|key| key.scope == Scope::Obligor)?;
        self.book.customer_grade(obligor.member)
    }

    /// The rules that apply to a key. No two have the same name.
    pub fn rules_of(self, key: LimitKey) -> RulesOfKey<'a> {
        // Most scopes have no keyed rule, and then no name need be looked up.
        let name =
            if self.rules.of_scope(key.scope()).keyed.is_empty() { Text::default() } else { self.name(key) };
        self.rules_by_name(key.scope(), &name, self.grade(key))
    }

    /// The same for a key that need not be known yet. `grade` is an obligor's rating.
    ///
    /// A rule for the key replaces one for the rating, which replaces a general one, if they bound the same metric from
    /// the same side. When it shares a name with one of several, it replaces just that one.
    pub fn rules_by_name(self, scope: Scope, name: &str, grade: Option<u16>) -> RulesOfKey<'a> {
        let of_scope = self.rules.of_scope(scope);
        let own = if of_scope.keyed.is_empty() { &[] } else { self.keyed(scope, name) };
        if own.is_empty() && !of_scope.has_ratings {
            // Nothing is more specific than anything else.
            return of_scope.general.iter().map(|index| &self.rules.all[*index]).collect();
        }
        let all = of_scope.general.iter().chain(own).map(|index| &self.rules.all[*index]);
        let (exact, near): (RulesOfKey, RulesOfKey) = all
            .filter(|rule| rule.rating.is_none() || rule.rating == grade)
            .partition(|rule| rule.key.as_ref().is_none_or(|key| scope.is_same_key(key, name)));

        let has_namesake = |rule: &Rule| exact.iter().filter(|other| other.name == rule.name).count() > 1;
        let mut found = RulesOfKey::new();
        for rule in &exact {
            if !exact.iter().any(|other| replaces(other, rule, has_namesake(other))) {
                add_unless_looser(&mut found, rule);
            }
        }
        // A rule for `acme` is probably meant for the obligor `ACME`. Since it may be another customer's, it never loosens
        // a limit, and an obligor with rules in its own spelling does without it.
        if exact.iter().all(|rule| rule.key.is_none()) {
            for rule in near {
                add_unless_looser(&mut found, rule);
            }
        }
        found
    }
}

/// Whether `rule`, being more specific, stands in for `other`.
fn replaces(rule: &Rule, other: &Rule, has_namesake: bool) -> bool {
    let rank = |rule: &Rule| (rule.key.is_some(), rule.rating.is_some());
    let alike = (rule.metric, rule.source, rule.is_max) == (other.metric, other.source, other.is_max);
    alike && rank(rule) > rank(other) && (rule.name == other.name || !has_namesake)
}

/// Of two rules with one name, the tighter stays.
fn add_unless_looser<'a>(found: &mut RulesOfKey<'a>, rule: &'a Rule) {
    match found.iter_mut().find(|other| other.name == rule.name) {
        None => found.push(rule),
        Some(other) if rule.is_further_out(other.threshold, rule.threshold) => *other = rule,
        Some(_) => {}
    }
}
