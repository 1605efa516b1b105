//! Replay equals live execution, for generated workflows and from every cut point.

use cairnflow_simulation::{Case, on_a_paused_clock};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

fn case() -> impl Strategy<Value = Case> {
    prop::collection::vec(any::<u8>(), 0..120).prop_map(|bytes| Case::of(&bytes))
}

fn config(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0xCA12),
        failure_persistence: None,
        ..Config::default()
    }
}

proptest! {
    #![proptest_config(config(96))]

    #[test]
    fn a_machine_replayed_to_any_step_and_then_run_live_decides_what_the_live_run_did(case in case()) {
        on_a_paused_clock(case.check_every_cut());
    }

    #[test]
    fn evicting_or_crashing_after_every_step_never_parks_or_strands_a_run(case in case(), crashes: bool) {
        on_a_paused_clock(case.check_stress(crashes));
    }
}

proptest! {
    #![proptest_config(config(24))]

    #[test]
    fn after_a_power_cut_at_any_sync_what_was_seen_stands_and_every_run_finishes(case in case()) {
        let cuts = (0..).take_while(|&sync| on_a_paused_clock(case.check_power_cut(sync))).count();
        prop_assert!(cuts > 0);
    }
}
