//! Watches the publisher's checkpoints, and decides when this instance should take over.

use std::time::Duration;

use jiff::SignedDuration;

use super::client::Cluster;
use super::client_log::is_news;
use super::election::Election;
use super::follower::Follower;
use super::handover::Instance;

/// After this long without a checkpoint there is taken to be no publisher.
pub const SILENCE: Duration = Duration::from_secs(5);
/// An instance that is still reading lets one that has caught up go first.
const COURTESY: Duration = Duration::from_secs(3);
/// After a restart, two missed checkpoints show that the publisher was this store's own process, and not a copy's.
const OWN_SILENCE: Duration = Duration::from_secs(2);
/// A publisher that has been behind its input for this long gives way to an instance that is not.
const BEHIND_FOR: SignedDuration = SignedDuration::from_secs(10);

pub struct Standby {
    pub follower: Follower,
    election: Option<Election>,
}

impl Standby {
    pub fn new(cluster: &Cluster, instance: &Instance) -> anyhow::Result<Self> {
        Ok(Self { follower: Follower::new(cluster, &cluster.group_of(&instance.store))?, election: None })
    }

    /// Follows for up to `wait`, and says whether to begin publishing.
    pub fn is_called(
        &mut self,
        cluster: &Cluster,
        instance: &Instance,
        caught_up: bool,
        wait: Duration,
    ) -> anyhow::Result<bool> {
        if !self.follower.follow(wait) {
            return Ok(false);
        }
        if self.is_own_place(instance) {
            // What was read may be old, so it is read anew.
            self.follower.catch_up()?;
            return Ok(self.is_own_place(instance));
        }
        let checkpoint = &self.follower.published.checkpoint;
        if checkpoint.instance == instance.store && checkpoint.time > instance.started && !checkpoint.retired
        {
            let words = "the publisher's store is a copy of this one, or this of it. That is safe, but both commit \
                         their offsets to one consumer group; export and import one store to give it an id of its own";
            if is_news(words) {
                tracing::info!("{words}");
            }
        }
        let Some(vacancy) = self.vacancy(caught_up) else {
            self.election = None;
            return Ok(false);
        };
        self.election.take_if(|election| election.vacancy != vacancy);
        if let Some(round) = self.election.as_ref().map_or(Some(0), Election::next_round) {
            self.election = Some(Election::join(cluster, vacancy, round)?);
        }
        Ok(self.election.as_ref().is_some_and(Election::is_won))
    }

    /// Whether the last publisher was this process, or an earlier one on this store. Neither needs an election.
    fn is_own_place(&mut self, instance: &Instance) -> bool {
        let checkpoint = &self.follower.published.checkpoint;
        let is_from_before_restart =
            checkpoint.instance == instance.store && checkpoint.time < instance.started;
        checkpoint.process == instance.process
            || (is_from_before_restart && self.follower.silence() > OWN_SILENCE)
    }

    /// If a new publisher is needed, a number for that occasion that all candidates agree on.
    fn vacancy(&mut self, caught_up: bool) -> Option<i64> {
        if self.follower.silence() > if caught_up { SILENCE } else { SILENCE + COURTESY } {
            return Some(self.follower.position());
        }
        let checkpoint = &self.follower.published.checkpoint;
        let since =
            checkpoint.behind_since.filter(|since| checkpoint.time.duration_since(*since) > BEHIND_FOR)?;
        caught_up.then(|| since.as_millisecond())
    }

    /// Whether another process has published within the last few seconds.
    pub fn hears_publisher(&mut self, instance: &Instance) -> bool {
        self.follower.published.checkpoint.process != instance.process && self.follower.silence() < SILENCE
    }

    /// A winner stays in the group until its first checkpoint is out, or the others would win in turn.
    pub fn leave_election(&mut self) {
        self.election = None;
    }
}
