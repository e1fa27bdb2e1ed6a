//! Draws a run's faults from its seed. The seed fixes what happens and in which order, but not the processes' timing.

use std::time::Duration;

use fastrand::Rng;

use crate::links::Cut;

pub const FOUNDERS: i32 = 3;
pub const JOINER: i32 = FOUNDERS + 1;

/// Something that goes wrong, and stays so until its episode ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// `kill -9`, after which the disk has only what was synced.
    Kill(i32),
    KillAll,
    /// A kill, a start, and another kill this far into the recovery.
    KillTwice(i32, Duration),
    /// SIGTERM.
    Stop(i32),
    /// SIGSTOP.
    Pause(i32),
    /// A kill and the loss of the data directory. Waits for every other copy to be whole.
    Wipe(i32),
    /// The first node can no longer call the second, which can still call it.
    CutOneWay(i32, i32, Cut),
    CutBothWays(i32, i32, Cut),
    /// Clients still reach the node.
    Isolate(i32, Cut),
    /// Peers still reach the node.
    CutClients(i32, Cut),
    Join,
}

impl Fault {
    pub fn kind(self) -> &'static str {
        match self {
            Fault::Kill(_) => "power cut of a node",
            Fault::KillAll => "power cut of all nodes",
            Fault::KillTwice(..) => "power cut during recovery",
            Fault::Stop(_) => "clean restart",
            Fault::Pause(_) => "pause",
            Fault::Wipe(_) => "wiped data directory",
            Fault::CutOneWay(..) => "link cut one way",
            Fault::CutBothWays(..) => "link cut both ways",
            Fault::Isolate(..) => "node isolated",
            Fault::CutClients(..) => "clients cut off",
            Fault::Join => "node joined",
        }
    }
}

/// Faults that overlap and then end together.
#[derive(Debug, PartialEq, Eq)]
pub struct Episode {
    /// Each with the time until the next one, or until the end.
    pub faults: Vec<(Fault, Duration)>,
    /// Whether the producers must get through before the next episode. If not, that meets a cluster still recovering.
    pub awaits_writes: bool,
}

/// Episodes with `fault_count` faults in all. The fourth node joins within the first half.
pub fn draw(seed: u64, fault_count: usize) -> Vec<Episode> {
    let mut rng = Rng::with_seed(seed);
    let join_after = rng.usize(..=fault_count / 2);
    let (mut episodes, mut drawn, mut node_count) = (Vec::new(), 0, FOUNDERS);
    while drawn < fault_count {
        // No process is the victim of two faults at once.
        let mut victims: Vec<i32> = (1..=node_count).collect();
        rng.shuffle(&mut victims);
        let mut faults = Vec::new();
        for victim in victims.into_iter().take(rng.usize(1..=3).min(fault_count - drawn)) {
            let fault = if node_count < JOINER && drawn >= join_after {
                node_count = JOINER;
                Fault::Join
            } else {
                draw_fault(&mut rng, victim, node_count, faults.is_empty())
            };
            // On both sides of the second and a half after which a silent node is given up.
            let millis = if rng.bool() { rng.u64(..1200) } else { rng.u64(1200..3500) };
            faults.push((fault, Duration::from_millis(millis)));
            drawn += 1;
            if fault == Fault::KillAll {
                break;
            }
        }
        episodes.push(Episode { faults, awaits_writes: rng.u8(..3) > 0 });
    }
    episodes
}

fn draw_fault(rng: &mut Rng, node: i32, node_count: i32, is_first: bool) -> Fault {
    let other = (node - 1 + rng.i32(1..node_count)) % node_count + 1;
    let cut = [Cut::Closed, Cut::Silent, Cut::Replies][rng.usize(..3)];
    match rng.u8(..20) {
        0..=2 if is_first => Fault::Wipe(node),
        0..=3 => Fault::Kill(node),
        4 => Fault::KillAll,
        5 => Fault::KillTwice(node, Duration::from_millis(rng.u64(..1000))),
        6..=7 => Fault::Stop(node),
        8..=10 => Fault::Pause(node),
        11..=13 => Fault::CutOneWay(node, other, cut),
        14..=15 => Fault::CutBothWays(node, other, cut),
        16..=17 => Fault::Isolate(node, cut),
        _ => Fault::CutClients(node, cut),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_gives_one_plan_with_one_join_and_no_wipe_among_other_faults() {
        for seed in 0..200 {
            let count = 1 + seed as usize % 60;
            let plan = draw(seed, count);
            assert_eq!(plan, draw(seed, count));
            let faults: Vec<_> = plan.iter().flat_map(|episode| episode.faults.iter().enumerate()).collect();
            assert_eq!(faults.len(), count);
            assert_eq!(faults.iter().filter(|(_, (fault, _))| *fault == Fault::Join).count(), 1);
            assert!(faults.iter().all(|(nth, (fault, _))| *nth == 0 || !matches!(fault, Fault::Wipe(_))));
        }
    }
}
