//! The soak test, which runs node agents, JetStream, relay agents and servers under load, while processes are killed,
//! frozen and reloaded, and modules are swapped.
//!
//! A round is a fixed amount of load during which three faults overlap. `CCRT_SOAK_ROUNDS` sets the number of rounds
//! after the warm-up, and `CCRT_SOAK_SEED` the order of the faults.

mod accounts;
mod cluster;
mod faults;
mod load;
mod resources;
mod swaps;

use std::time::Instant;

use cluster::SoakCluster;
use faults::FaultSchedule;
use load::SoakLoad;
use resources::SurvivorResourceUsage;

/// The number of rounds before memory is first measured. They have every fault once, so that all pools and buffers
/// exist.
const WARM_UP_ROUNDS: u64 = faults::ROUNDS_PER_CYCLE;

/// Returns the number in the environment variable `name`, or `default` if the variable isn't set.
fn setting(name: &str, default: u64) -> u64 {
    let Ok(text) = std::env::var(name) else { return default };
    text.parse().unwrap_or_else(|_| panic!("{name} isn't a number"))
}

#[test]
fn faults_lose_nothing_and_leak_nothing() {
    let rounds = setting("CCRT_SOAK_ROUNDS", faults::ROUNDS_PER_CYCLE);
    let seed = setting("CCRT_SOAK_SEED", 1);
    assert!((1..=load::MAX_ROUNDS - WARM_UP_ROUNDS).contains(&rounds), "CCRT_SOAK_ROUNDS is out of range");

    let mut cluster = SoakCluster::start();
    let mut schedule = FaultSchedule::new(seed);
    let mut load = SoakLoad::new();
    let began = Instant::now();
    // The resource usage at the end of the warm-up, or `None` until then.
    let mut warm = None;
    for round in 1..=WARM_UP_ROUNDS + rounds {
        let faults = schedule.next_round();
        println!("{:6.0?} round {round} of seed {seed}: {faults:?}", began.elapsed());
        load.during(&mut cluster, |cluster, progress| {
            swaps::swap_the_nodes_module(cluster, round);
            load::run_a_job(cluster, round);
            swaps::while_the_relays_swap(cluster, round, |cluster| schedule.inflict(&faults, cluster, progress));
        });
        accounts::assert_nothing_is_lost(&cluster);

        // The full check runs at the end of the warm-up, at regular distances after that, and after the last round.
        if round == WARM_UP_ROUNDS + rounds || (round - 1) % (5 * WARM_UP_ROUNDS) == WARM_UP_ROUNDS - 1 {
            accounts::settle(&cluster, &load, round);
            let now = match &warm {
                None => SurvivorResourceUsage::of(&cluster),
                Some(warm) => SurvivorResourceUsage::wait_until_within(warm, &cluster),
            };
            println!("{} samples are in each store, and the accounts balance\n{now}", load.samples());
            warm.get_or_insert(now);
        }
    }
    cluster.stop();
}
