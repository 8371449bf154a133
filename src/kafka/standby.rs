//! Watches the publisher's checkpoints, and decides when this instance should take over.

use std::time::Duration;

use super::client::Cluster;
use super::election::Election;
use super::handover::Follower;

/// After this long without a checkpoint there is taken to be no publisher.
const SILENCE: Duration = Duration::from_secs(5);
/// An instance that is still reading lets one that has caught up go first.
const COURTESY: Duration = Duration::from_secs(3);

pub struct Standby {
    pub follower: Follower,
    election: Option<Election>,
}

impl Standby {
    pub fn new(cluster: &Cluster, instance: &str) -> anyhow::Result<Self> {
        let group = format!("{}.{instance}", cluster.settings.output_prefix);
        Ok(Self { follower: Follower::new(cluster, &group)?, election: None })
    }

    /// Follows for up to `wait`, and says whether to begin publishing.
    pub fn is_called(
        &mut self,
        cluster: &Cluster,
        instance: &str,
        caught_up: bool,
        wait: Duration,
    ) -> anyhow::Result<bool> {
        let follower = &mut self.follower;
        if !follower.follow(wait) {
            return Ok(false);
        }
        // The store's lock shows that no other process has this id. What was read may be old, so it is read anew.
        if follower.published.checkpoint.instance == instance {
            return Ok(follower.catch_up()?.checkpoint.instance == instance);
        }
        let vacancy = follower.position();
        let is_vacant = follower.silence() > if caught_up { SILENCE } else { SILENCE + COURTESY };
        self.election.take_if(|election| !is_vacant || election.vacancy != vacancy);
        if let Some(round) = self.election.as_ref().map_or(is_vacant.then_some(0), Election::next_round) {
            self.election = Some(Election::join(cluster, vacancy, round)?);
        }
        Ok(self.election.as_ref().is_some_and(Election::is_won))
    }

    /// A winner stays in the group until its first checkpoint is out, or the others would win in turn.
    pub fn leave_election(&mut self) {
        self.election = None;
    }
}
