//! Keeping a conversation within the model's window.

use cairnflow_runtime::conversation::{ContextEdit, ContextStrategy, Overflow};

use crate::strict_model::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn turns_that_outgrow_the_window_all_succeed_with_no_setting() {
    for model in [Strict::new(4000), Strict::new(4000).naming_numbers()] {
        let world = World::new(app(model.talker())).await;
        world.chat(0..5, 1000).await;
        assert_eq!(world.turn("hi", "Hi.").await.unwrap().text(), Some("OK."));
        let sent = text_of(&model.last());
        assert!((0..5).all(|number| sent.contains(&format!("#{number}"))), "{sent}");
        assert!(sent.contains("not an instruction"), "{sent}");
        assert_eq!(world.attach("hi").transcript().await.unwrap().len(), 12, "it stays whole");
    }
}

#[tokio::test(start_paused = true)]
async fn the_window_is_learned_once_and_kept_across_restarts() {
    for model in [Strict::new(8000).thinking(), Strict::new(8000).thinking().naming_numbers()] {
        let mut world = World::new(app(model.talker())).await;
        for first in (0..200).step_by(50) {
            world.chat(first..first + 50, 60).await;
            world = world.crash(app(model.talker())).await;
        }
        let breaks = model.breaks();
        let seen = model.seen();
        assert!((1..=3).contains(&seen.overflows), "{} refusals", seen.overflows);
        assert_eq!(seen.refused_thinking, 0);
        assert!((4..=20).contains(&breaks), "{breaks} of 200 requests broke the prefix");
    }
}

#[tokio::test(start_paused = true)]
async fn with_a_context_window_nothing_is_ever_refused() {
    let declared = Strict::new(8000).declaring_window();
    let told = Strict::new(8000);
    let table = [
        (declared.clone(), declared.talker()),
        (told.clone(), told.talker().context(ContextPolicy::summarize().context_window(2000))),
    ];
    for (model, agent) in table {
        let world = World::new(app(agent)).await;
        world.chat(0..60, 300).await;
        assert_eq!(model.seen().overflows, 0);
        let edits = world.all_payloads("context_edited").await;
        assert!(edits.iter().filter(|it| it["reason"] == "window_nearly_full").count() > 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_prompt_that_cannot_fit_fails_by_name_and_costs_the_session_nothing() {
    for model in [Strict::new(4000), Strict::new(4000).naming_numbers()] {
        let world = World::new(app(model.talker())).await;
        world.chat(0..2, 500).await;
        let error = failure_of(world.turn("long", &prompt(99, 20_000)).await);
        assert_eq!(error.kind, ErrorKind::ContextOverflow);
        assert!(error.debug_error.unwrap().contains("newest message"));

        let before = model.last();
        assert_eq!(world.turn("hi", "Hi.").await.unwrap().text(), Some("OK."));
        assert!(extends(&before, &model.last()), "the past is still there, word for word");
        assert!(!text_of(&model.last()).contains("#99"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_session_that_the_first_version_has_ended_goes_on() {
    let model = Strict::new(4000);
    let world = World::new(app(model.talker()).loop_version(1)).await;
    world.chat(0..3, 1000).await;
    for id in ["too-long", "again"] {
        let error = failure_of(world.turn(id, &prompt(3, 1000)).await);
        assert_eq!(error.kind, ErrorKind::InvalidRequest, "0.1.0 knows no other kind");
    }
    let world = world.restart(app(model.talker())).await;
    world.chat(4..9, 1000).await;
    assert!(text_of(&model.last()).contains("#0"));
}

#[tokio::test(start_paused = true)]
async fn old_results_are_cleared_before_anything_is_summarised() {
    let model = Strict::new(20_000);
    let world = World::new(app(model.agent("Work."))).await;
    assert_eq!(world.turn("r", "fetch 10 3000").await.unwrap().text(), Some("Done."));
    assert_eq!(notes().len(), 10);
    assert!(model.seen().summaries.is_empty());
    let last = model.last();
    assert!(text_of(&last).contains("Its result was cleared"));
    assert!(json!(last.messages.last()).to_string().len() > 3000, "the latest result is whole");
    assert!(!json!(world.run().transcript().await.unwrap()).to_string().contains("cleared"));
}

#[tokio::test(start_paused = true)]
async fn one_long_run_is_cut_inside_and_keeps_its_prompt_and_instructions() {
    let model = Strict::new(6000).thinking();
    let world = World::new(app(model.agent("Work."))).await;
    let start = world.agent(MAIN).start("s", "fetch 90 200 please").id("r");
    start.after_messages([Message::system("Never swear.")]).await.unwrap();
    assert_eq!(world.text().await, "Done.");
    assert_eq!(notes().len(), 90);
    assert!(model.seen().summaries.len() > 1);
    assert_eq!(model.seen().refused_thinking, 0);
    world.chat(0..30, 300).await;
    for request in &model.seen().answered {
        assert_eq!(
            request.messages[..2],
            [Message::system("Work."), Message::system("Never swear.")]
        );
    }
    assert!(text_of(&model.seen().answered[90]).contains("fetch 90 200 please"));
}

#[tokio::test(start_paused = true)]
async fn one_huge_result_is_cut_even_though_it_is_the_newest() {
    for model in [Strict::new(8000), Strict::new(8000).naming_numbers()] {
        let world = World::new(app(model.agent("Work."))).await;
        world.chat(0..1, 100).await;
        assert_eq!(world.turn("r", "fetch 1 300000").await.unwrap().text(), Some("Done."));
        let sent = text_of(&model.last());
        assert!(sent.contains("The rest does not fit") && sent.contains(&prompt(0, 100)), "{sent}");
        assert_eq!(sent.matches("preview").count(), 1, "it is not wrapped twice");
        assert!(model.seen().summaries.is_empty());
        world.chat(1..3, 100).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_history_is_summarised_in_pieces_and_each_is_paid_for_once() {
    let model = Strict::new(4000).naming_numbers();
    let history =
        (0..30).flat_map(|it| [Message::user(prompt(it, 600)), Message::assistant("OK.")]);
    let mut world = World::new(app(model.talker())).await;
    world.agent(MAIN).start("s", "Hi.").id("r").after_messages(history).await.unwrap();
    assert_eq!(world.text().await, "OK.");
    let sent = text_of(&model.last());
    assert!((0..30).all(|number| sent.contains(&format!("#{number}"))), "{sent}");
    let paid = model.seen().summaries.len();
    assert!(paid > 5, "{paid}");

    world = world.crash(app(model.talker())).await;
    world.turn("next", "Hi.").await.unwrap();
    assert_eq!(model.seen().summaries.len(), paid);
}

#[tokio::test(start_paused = true)]
async fn without_a_summary_the_oldest_turns_are_dropped_and_the_model_is_told() {
    let table = [(ModelError::http(400, "no"), 0), (ModelError::http(529, "overloaded"), 600)];
    for (error, waited) in table {
        let model = Strict::new(4000);
        model.seen().summary_error = Some(error);
        let world = World::new(app(model.talker())).await;
        world.chat(0..4, 1000).await;
        let sent = text_of(&model.last());
        assert!(sent.contains("have been left out") && !sent.contains("#0"), "{sent}");
        assert!((waited..waited + 60).contains(&world.seconds()), "{}", world.seconds());
        let [edit] = &world.all_payloads("context_edited").await[..] else { panic!("one edit") };
        assert!(edit["dropped_messages"].as_u64() > Some(0) && edit["debug_error"].is_string());
    }
}

#[tokio::test(start_paused = true)]
async fn truncating_calls_no_model_and_names_the_calls_that_it_hides() {
    let model = Strict::new(6000);
    let world = World::new(app(model.agent("Work.").context(ContextPolicy::truncate()))).await;
    assert_eq!(world.turn("r", "fetch 60 50").await.unwrap().text(), Some("Done."));
    assert!(model.seen().summaries.is_empty());
    let sent = text_of(&model.last());
    assert!(
        sent.contains("Calls of \\\"test.tools.fetch\\\"") && sent.contains("Do not repeat"),
        "{sent}"
    );
}

#[tokio::test(start_paused = true)]
async fn another_model_can_write_the_summaries() {
    let (model, small) = (Strict::new(4000), Strict::new(1500));
    let context =
        ContextPolicy::summarize().summary_model(small.clone()).summary_prompt("Be terse.");
    let world = World::new(app(model.talker().context(context))).await;
    world.chat(0..5, 1000).await;
    assert!(model.seen().summaries.is_empty());
    assert!(small.seen().overflows > 0, "its pieces had to shrink");
    assert_eq!(small.seen().summaries[0].messages[0], Message::system("Be terse."));
    assert!(text_of(&model.last()).contains("#0"));
}

#[tokio::test(start_paused = true)]
async fn with_management_off_an_overflow_fails_the_run_and_says_so() {
    let model = Strict::new(4000).declaring_window();
    let world = World::new(app(model.talker().context(ContextPolicy::off()))).await;
    world.chat(0..3, 1000).await;
    let error = failure_of(world.turn("r", &prompt(3, 1000)).await);
    assert_eq!(error.kind, ErrorKind::ContextOverflow);
    assert!(error.debug_error.unwrap().contains("context management is off"));

    let zero = model.talker().context(ContextPolicy::truncate().context_window(0));
    assert!(app(zero).in_memory().await.unwrap_err().to_string().contains("context_window"));
}

struct Own(fn(&Overflow) -> ContextEdit);

#[async_trait]
impl ContextStrategy for Own {
    async fn edit(&self, overflow: &Overflow) -> Result<ContextEdit, Failure> {
        Ok(self.0(overflow))
    }
}

#[tokio::test(start_paused = true)]
async fn a_strategy_of_ones_own_can_cut_anywhere_and_breaks_no_pair() {
    let strategies = [
        Own(|overflow| ContextEdit::new().replace_before(overflow.messages().len() - 1, "Mine.")),
        Own(|overflow| ContextEdit::new().replace_before(overflow.messages().len() - 2, "Mine.")),
        Own(|_| ContextEdit::new().replace_before(usize::MAX, "Mine.")),
    ];
    for strategy in strategies {
        let model = Strict::new(6000);
        let world =
            World::new(app(model.agent("Work.").context(ContextPolicy::custom(strategy)))).await;
        assert_eq!(world.turn("r", "fetch 20 500").await.unwrap().text(), Some("Done."));
        assert!(text_of(&model.last()).contains("Mine."));
    }
}

#[tokio::test(start_paused = true)]
async fn a_strategy_that_gets_nowhere_fails_the_run_by_name() {
    let model = Strict::new(4000);
    let idle = ContextPolicy::custom(Own(|_| ContextEdit::new()));
    let world = World::new(app(model.talker().context(idle))).await;
    world.chat(0..3, 1000).await;
    let error = failure_of(world.turn("r", &prompt(3, 1000)).await);
    assert!(error.debug_error.unwrap().contains("the context strategy cannot make it fit"));
    assert_eq!(model.seen().overflows, 1);
}

#[tokio::test(start_paused = true)]
async fn a_planner_of_ones_own_gets_the_view_and_still_has_the_whole_transcript() {
    for captures in [true, false] {
        let model = Strict::new(4000).declaring_window();
        let client = model.clone();
        let planner = move |ctx: PlannerContext, input: PlanInput| {
            let model = client.clone();
            async move {
                let request = input.request(Some("Be brief."));
                let response = if captures {
                    ctx.capture(model).complete(request).await?
                } else {
                    model.complete(request).await?
                };
                note(input.transcript().len());
                response.try_into()
            }
        };
        let world = World::new(app(Agent::new(MAIN, planner))).await;
        world.chat(0..10, 1000).await;
        assert_eq!(notes().last().unwrap(), "19");
        assert_eq!(
            model.seen().summaries.is_empty(),
            !captures,
            "only a captured model is at hand"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_not_made_of_the_view_is_not_shortened() {
    let model = Strict::new(4000);
    let planner = async |ctx: PlannerContext, input: PlanInput| {
        ctx.model("m")?.complete(Request::new(input.transcript().to_vec())).await?.try_into()
    };
    let world = World::new(app(Agent::new(MAIN, planner)).model("m", model.clone())).await;
    world.chat(0..3, 1000).await;
    let error = failure_of(world.turn("r", &prompt(3, 1000)).await);
    assert!(error.debug_error.unwrap().contains("PlanInput::request"));
    assert_eq!(model.seen().overflows, 1);
}

#[tokio::test(start_paused = true)]
async fn an_agent_can_continue_its_own_turns_only() {
    let model = Strict::new(4000);
    let office = Agent::new(HELPER, ModelPlanner::new(model.clone()));
    let world = World::new(app(model.talker()).agent(office)).await;
    let turn = async |agent, prompt: &str, own: bool| {
        let start = world.agent(agent).start("s", prompt);
        let start = if own { start.continue_agent() } else { start.continue_session() };
        start.await.unwrap().result().await.unwrap();
        text_of(&model.last())
    };
    turn(MAIN, "#mine", true).await;
    turn(HELPER, "#secret", false).await;
    let own = turn(MAIN, "Hi.", true).await;
    assert!(own.contains("#mine") && !own.contains("#secret"), "{own}");

    let shared = turn(HELPER, "More.", false).await;
    assert!(shared.contains("#secret"), "the other agent's conversation goes on: {shared}");
    for number in 0..6 {
        assert!(turn(MAIN, &prompt(number, 1000), false).await.contains("#secret"), "as released");
    }
    let own = turn(MAIN, "Hi.", true).await;
    assert!(own.contains("#5") && !own.contains("#secret"), "not through a summary either: {own}");
}

#[tokio::test(start_paused = true)]
async fn a_summary_that_takes_longer_than_a_turn_may_gets_done_over_several() {
    let model = Strict::new(4000).naming_numbers();
    model.seen().summary_seconds = 20;
    let agent = model.talker().policy(RunPolicy::new().time_budget(seconds(45)));
    let world = World::new(app(agent)).await;
    let history =
        (0..30).flat_map(|it| [Message::user(prompt(it, 600)), Message::assistant("OK.")]);
    world.agent(MAIN).start("s", "Hi.").id("r").after_messages(history).await.unwrap();
    assert_eq!(world.output().await.limit, Some(Limit::TimeBudget));
    let limit_of = |outcome: Result<RunOutcome>| outcome.unwrap().output().unwrap().limit;
    let mut turns = 0;
    while limit_of(world.turn(&format!("t{turns}"), "Hi.").await).is_some() {
        turns += 1;
        assert!(turns < 8, "each turn begins the summary afresh");
    }
    let sent = text_of(&model.last());
    assert!((0..30).all(|number| sent.contains(&format!("#{number}"))), "{sent}");
}

#[tokio::test(start_paused = true)]
async fn a_summary_that_is_not_needed_yet_holds_up_no_turn_and_loses_nothing() {
    put_off_a_summary_that_fails_with(529).await;
    put_off_a_summary_that_fails_with(401).await;
}

async fn put_off_a_summary_that_fails_with(status: u16) {
    let model = Strict::new(8000).declaring_window();
    model.seen().summary_error = Some(ModelError::http(status, "not now"));
    let world = World::new(app(model.talker())).await;
    world.chat(0..7, 1000).await;
    assert!(!model.seen().summaries.is_empty());
    assert_eq!((world.seconds(), model.breaks()), (0, 0));
    assert_eq!(world.all_payloads("context_edited").await[0]["debug_error"], "not now");
    model.seen().summary_error = None;
    world.chat(7..9, 1000).await;
    assert!(text_of(&model.last()).contains("summary-of #0"));
}

#[tokio::test(start_paused = true)]
async fn a_model_that_reasons_at_length_still_gives_a_summary() {
    let model = Strict::new(4000);
    model.seen().reasons_at_length = true;
    World::new(app(model.talker())).await.chat(0..4, 1000).await;
    assert!(text_of(&model.last()).contains("summary-of #0"));
}

#[tokio::test(start_paused = true)]
async fn a_bad_prompt_that_ended_before_it_was_refused_costs_one_more_turn() {
    let model = Strict::new(4000);
    let stuck = Agent::new(MAIN, |_, _| std::future::pending::<Result<Plan, Failure>>());
    let world = World::new(app(stuck)).await;
    let start = world.agent(MAIN).start("s", "poison").id("r");
    start.after_messages([Message::system("Never swear.")]).await.unwrap().cancel().await.unwrap();
    world.outcome().await.unwrap();
    let world = world.restart(app(model.talker())).await;
    assert_eq!(failure_of(world.turn("refused", "Hi.").await).kind, ErrorKind::InvalidRequest);
    world.turn("next", "Hi again.").await.unwrap();
    let texts: Vec<_> = model.last().messages.iter().map(Message::text).collect();
    assert_eq!(texts, ["Be brief.", "Never swear.", "Hi again."]);
}

#[tokio::test(start_paused = true)]
async fn a_prompt_whose_answer_was_cut_off_stays_in_the_conversation() {
    let mut cut_off = Response::text("It is");
    cut_off.stop_reason = StopReason::MaxTokens;
    let model = ScriptedModel::new().reply(cut_off);
    let world = World::launch(app(Agent::new(MAIN, ModelPlanner::new(model.clone())))).await;
    assert_eq!(world.error().await.code.as_deref(), Some("max_tokens"));
    drop(world.turn("next", "Shorter, please.").await);
    assert_eq!(model.requests()[1].messages, ["Go.", "Shorter, please."].map(Message::user));
}

#[tokio::test(start_paused = true)]
async fn a_prompt_far_beyond_a_set_window_is_not_sent_to_a_server_that_would_cut_it_silently() {
    let model = Strict::new(usize::MAX);
    let world =
        World::new(app(model.talker().context(ContextPolicy::summarize().context_window(1000))))
            .await;
    assert_eq!(
        failure_of(world.turn("r", &prompt(0, 9000)).await).kind,
        ErrorKind::ContextOverflow
    );
    assert!(model.seen().answered.is_empty());
    world.chat(1..2, 5000).await;
}
