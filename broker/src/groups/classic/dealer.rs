//! The driver's work for a classic group: the leader's proposal, with the dynamic topics dealt as the gates allow.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use kafka_protocol::ResponseError;
use uuid::Uuid;

use super::assign::{self, Assignor, Hand};
use super::consumer::Assignment;
use crate::cluster::catalog::{Catalog, Topic};
use crate::groups::driver::{Driver, Outlook, Sightings};
use crate::groups::gate::readers::Watch;
use crate::groups::group::State;
use crate::groups::store::Dated;

type Dealt = (BTreeMap<String, Bytes>, Vec<(Arc<Topic>, Watch)>);

impl Driver {
    /// Settles the leader's proposal for `generation`, unless a new round overtakes it.
    pub async fn assign(&mut self, generation: i32) -> Result<(), ResponseError> {
        let group = self.group.clone();
        let stands =
            |state: &State| state.membership.generation.number == generation && state.membership.proposal().is_some();
        let last_seen = self.look_back().await?;
        let catalog = self.broker.catalog();
        let dealt =
            group.update(|state, now| stands(state).then(|| self.deal(state, now, &catalog, last_seen)).transpose());
        let Some((assignments, watches)) = dealt? else { return Ok(()) };
        if !self.announce(watches, stands).await? {
            return Ok(());
        }
        group.update(|state, now| {
            if stands(state) {
                state.membership.install(now, assignments);
            }
            Ok(())
        })
    }

    /// The proposal with the dynamic topics dealt anew, and what the nodes must know of each before the members do.
    fn deal(
        &self,
        state: &mut State,
        now: Instant,
        catalog: &Catalog,
        mut last_seen: BTreeMap<Uuid, Sightings>,
    ) -> Result<Dealt, ResponseError> {
        let mut assignments = state.membership.proposal().cloned().unwrap_or_default();
        let topics = state.subscribed(catalog);
        if topics.is_empty() {
            return Ok((assignments, Vec::new()));
        }
        let assignor = Assignor::named(state.membership.generation.protocol.as_deref().unwrap_or_default());
        let (mut members, mut hands) = (Vec::new(), Vec::new());
        for (id, member) in &state.membership.members {
            if let Some(next) = Assignment::parse(assignments.get(id).cloned().unwrap_or_default()) {
                let subscription = state.subscription(member);
                let (topics, owned) = (subscription.topics, subscription.owned);
                hands.push(Hand { topics, owned, previous: state.assigned(member), next, load: 0 });
                members.push((id.clone(), member.profile.client.clone()));
            }
        }
        let mut watches = Vec::new();
        for topic in topics.into_values() {
            state.meet(&self.group, catalog, &topic)?;
            let (newcomers, owned) = (!state.is_assigned(&topic), state.owned(&topic.name));
            let (facts, dated) = (self.group.facts(&self.broker, &topic)?, state.gates.get_mut(&topic.id));
            let Some((facts, Dated { catalog_version, value: gate })) = facts.zip(dated) else { continue };
            *catalog_version = catalog.version;
            if assignor == Assignor::Cooperative && !newcomers && gate.reading.is_fresh_from_conversion() {
                // Their fetches have run ahead of what they handled, and would pass for starts. Revoked, they commit and rewind.
                assign::deal(assignor, &topic.name, &[], &mut hands);
                continue;
            }
            gate.observe(&facts, last_seen.remove(&topic.id).unwrap_or_default());
            gate.note_resume_points(&facts);
            let sharers = hands.iter().filter(|hand| hand.topics.contains(&topic.name)).count();
            let bundles =
                gate.offer(now, &facts, fastrand::u64(..), (assignor != Assignor::Unknown).then_some(sharers));
            assign::deal(assignor, &topic.name, &bundles, &mut hands);
            let mut owners = BTreeMap::new();
            for (hand, (_, client)) in hands.iter().zip(&members) {
                owners
                    .extend(hand.next.partitions.get(&topic.name).into_iter().flatten().map(|p| (*p, client.clone())));
            }
            let watch = Outlook::of(gate, &facts, owners, &owned).map(|outlook| Watch { newcomers, ..outlook.watch });
            watches.extend(watch.map(|watch| (topic.clone(), watch)));
        }
        assignments.extend(members.into_iter().zip(hands).map(|((id, _), hand)| (id, hand.next.encode())));
        Ok((assignments, watches))
    }
}
