//! One value and the stamp of the latest event that set it.

use std::cmp::Ordering;

use tailwatch_risk::portfolio::Text;

use super::event::{RateFacts, Stamp};

/// All facts that one event has set share its stamp.
pub type SharedStamp = triomphe::Arc<Stamp>;

#[derive(Debug, Clone, PartialEq)]
pub struct Fact<T>(Option<(SharedStamp, T)>);

/// By a group's number: its parent's, or that it has none.
pub type GroupParents = imbl::OrdMap<u32, Fact<Option<u32>>>;

/// By a currency's plain label.
pub type StatedRates = imbl::OrdMap<Text, Fact<RateFacts>>;

impl<T> Default for Fact<T> {
    fn default() -> Self {
        Self(None)
    }
}

/// One event on its way into the facts that it states.
pub struct FactWriter {
    pub stamp: SharedStamp,
    /// Some fact now carries this stamp.
    pub applied: bool,
    pub conflict: bool,
}

impl FactWriter {
    pub fn new(stamp: SharedStamp) -> Self {
        Self { stamp, applied: false, conflict: false }
    }
}

impl<T: PartialEq> Fact<T> {
    pub fn new(stated: Option<(SharedStamp, T)>) -> Self {
        Self(stated)
    }

    pub fn get(&self) -> Option<&T> {
        self.0.as_ref().map(|(_, value)| value)
    }

    pub fn stamp(&self) -> Option<&SharedStamp> {
        self.0.as_ref().map(|(stamp, _)| stamp)
    }

    /// The value, if it was set by the event with this stamp.
    pub fn set_by(&self, stamp: &Stamp) -> Option<&T> {
        self.0.as_ref().filter(|(own, _)| **own == *stamp).map(|(_, value)| value)
    }

    pub fn clear_if_older_than(&mut self, stamp: &Stamp) {
        self.0.take_if(|(own, _)| **own < *stamp);
    }

    /// Keeps the later value. Should one id be sent with two contents, the larger `rank` wins: it must be
    /// built from names, not from their numbers, which depend on the order of arrival.
    pub fn merge_by<R: PartialOrd>(
        &mut self,
        value: Option<T>,
        writer: &mut FactWriter,
        rank: impl Fn(&T) -> R,
    ) {
        let Some(value) = value else { return };
        if let Some((stamp, held)) = &self.0 {
            writer.conflict |= stamp.ties_with(&writer.stamp) && *held != value;
            match writer.stamp.cmp(stamp) {
                Ordering::Greater => {}
                Ordering::Equal if *held != value && rank(&value) > rank(held) => {}
                _ => return,
            }
        }
        writer.applied = true;
        self.0 = Some((writer.stamp.clone(), value));
    }

    /// Puts `absent` in the place of what a tape's row said, if the writer is that row's correction.
    pub fn take_back(&mut self, absent: T, writer: &mut FactWriter) {
        if self.stamp().is_some_and(|stamp| writer.stamp.corrects(stamp)) {
            writer.applied = true;
            self.0 = Some((writer.stamp.clone(), absent));
        }
    }

    pub fn merge(&mut self, value: Option<T>, writer: &mut FactWriter)
    where
        T: PartialOrd + Copy,
    {
        self.merge_by(value, writer, |value| *value);
    }
}
