//! The short form of the long session, and the proof that each of its checks can fail.

use cairnflow_simulation::{Defect, LongSession};

fn holds(seed: u64) {
    let report = LongSession::new(seed, 200).run().unwrap();
    assert_eq!(report.count("turns answered"), 199);
    for trouble in [
        "turns refused as too long",
        "refusals for length",
        "requests for a summary",
        "kills at AfterPayment",
        "kills at BeforePayment",
        "kills in a disk call",
        "unknown outcomes resolved by a person",
        "unknown outcomes resolved by the tool's check",
        "outages, short",
        "retries",
        "changes of SystemPrompt",
        "changes of ToolList",
        "changes while an approval waits",
        "deletions in the session",
        "deletions of another session",
        "requests compared with their record",
    ] {
        assert!(report.count(trouble) > 0, "there were no {trouble}: {:?}", report.counts);
    }
}

#[test]
fn a_session_lasts_with_a_provider_that_names_its_window() {
    holds(0);
}

#[test]
fn a_session_lasts_with_a_provider_that_gives_no_numbers() {
    holds(1);
}

/// Its rounds are short, so that the defect soon meets the trouble that shows it.
fn assert_found(defect: Defect, turns: u64, words: &str) {
    let session = LongSession { round: 25, defect: Some(defect), ..LongSession::new(0, turns) };
    let fault = session.run().unwrap_err();
    assert!(fault.contains(words), "{defect:?} gave: {fault}");
}

#[test]
fn a_lost_turn_is_found() {
    assert_found(Defect::StaleAnswer, 5, "was not answered");
    assert_found(Defect::ForgottenPast, 5, "not told of the previous turn");
    assert_found(Defect::ForgetfulSummary, 500, "told neither of turn");
}

#[test]
fn a_doubled_lost_or_unapproved_payment_is_found() {
    assert_found(Defect::DeniedEffect, 25, "paid twice");
    assert_found(Defect::ImaginedEffect, 25, "a payment was lost");
    assert_found(Defect::MissingApproval, 25, "without approval");
}

#[test]
fn a_request_that_providers_refuse_or_cannot_cache_is_found() {
    assert_found(Defect::LostCall, 25, "unexpected `tool_use_id`");
    assert_found(Defect::LostThinking, 25, "Invalid `signature`");
    assert_found(Defect::RestlessPrompt, 3, "only 0 of");
}

#[test]
fn a_false_record_or_a_failed_replay_is_found() {
    assert_found(Defect::UnrecordedChange, 25, "differs from its record");
    assert_found(Defect::ChangedLoop, 3, "does not replay");
}

#[test]
fn words_that_outlive_their_deletion_are_found() {
    assert_found(Defect::SkippedDeletion, 50, "which was deleted");
    assert_found(Defect::SkippedCompaction, 25, "still has words");
}
