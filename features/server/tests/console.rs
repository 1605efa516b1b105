//! `CAIRNFLOW_SCREENSHOTS=FOLDER` keeps pictures of what these see.

use cairnflow_engine::inspect::{LiveLog, LogReader};
use cairnflow_runtime::model::{Chunk, ChunkStream, ModelClient, ModelError, Request, Response};
use cairnflow_runtime::store::CustomStores;
use cairnflow_testbed::Browser;
use tokio::sync::{Mutex, mpsc};

use crate::support::*;

const MARKUP: &str = r#"<img src=x onerror=alert(1)><b id=made>bold</b>"#;

async fn open(world: &World, page: &str) -> Browser {
    Browser::open(&format!("{}/console/#/{page}", world.server.url())).await
}

async fn count(browser: &mut Browser, selector: &str) -> u64 {
    browser.run_with("return page.locator(given).count()", json!(selector)).await.as_u64().unwrap()
}

async fn keys(browser: &mut Browser, keys: &[&str]) {
    browser.run_with("for (const key of given) await page.keyboard.press(key)", json!(keys)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_run_is_found_approved_wound_back_and_forked_by_keyboard() {
    let world = World::new().await;
    let (run, other) = (world.waiting("refund-4711").await, world.waiting("refund-4712").await);
    other.cancel().await.unwrap();
    world
        .engine()
        .start::<_, u64>("counter", &0)
        .id("nightly-count")
        .label("region", "eu")
        .await
        .unwrap();
    let mut browser = Browser::open(&world.server.url()).await;
    browser.sees("nightly-count").await;
    browser.screenshot("runs").await;

    keys(&mut browser, &["/", "4", "7", "1", "1"]).await;
    browser.run("await page.getByText('refund-4712').first().waitFor({ state: 'detached' }); await page.keyboard.press('Tab')").await;
    keys(&mut browser, &["j", "j", "Enter"]).await;
    for text in [
        "Refund 4990 cents for order 4711?",
        "It qualifies",
        "×2",
        "1,204 in · 70 out",
        "support.system, version 3",
        "Run tree",
    ] {
        browser.sees(text).await;
    }
    browser.screenshot("waiting").await;
    keys(&mut browser, &["j", "Tab", "Tab", "Enter"]).await;
    browser.sees(ANSWER).await;
    assert_eq!(run.result().await.unwrap().text(), Some(ANSWER));

    browser.sees("took").await;
    browser.run("await page.getByRole('listbox').focus()").await;
    keys(&mut browser, &["Home", "ArrowDown"]).await;
    browser.sees("Attempt 1: the order service answered 503").await;
    browser.run("await page.locator('.message.user.last-seen').waitFor()").await;
    assert_eq!(count(&mut browser, ".message").await, 2);
    let background = "return page.evaluate(() => getComputedStyle(document.body).backgroundColor)";
    let light = browser.run(background).await;
    assert_ne!(
        browser
            .run(&format!("await page.emulateMedia({{ colorScheme: 'dark' }}); {background}"))
            .await,
        light
    );
    browser.screenshot("dark").await;
    browser.press("Theme: system").await;
    assert_eq!(browser.run(background).await, light);

    browser.press("Fork from here").await;
    browser.sees("from step 1, the last one up to step 2").await;
    keys(&mut browser, &["Escape", "["]).await;
    browser.sees("planner: turn 1").await;
    browser.press("Fork from here").await;
    keys(&mut browser, &["f", "Enter"]).await;
    browser.sees("Refund 4990 cents for order 4711?").await;
    assert_eq!(
        world
            .engine()
            .attach("f")
            .history()
            .await
            .unwrap()
            .opening()
            .forked_from
            .as_ref()
            .unwrap()
            .step,
        1
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn each_kind_of_await_is_answered_in_the_inbox_and_all_text_stays_text() {
    let world = World::new().await;
    let run =
        world.agent("t.curious").start("s", MARKUP).id(MARKUP).label(MARKUP, MARKUP).await.unwrap();
    let mut browser = open(&world, "inbox").await;
    browser.sees("18446744073709551615").await;
    browser.screenshot("inbox").await;
    let answers = "const card = (name) => page.getByRole('form', { name, exact: true });
        await card('A question').getByRole('textbox').fill(given);
        await card('Tools to run elsewhere').getByRole('textbox').fill('{\"far\": 1}');
        for (const box of await card('Questions').getByRole('checkbox').all()) await box.check();
        await page.getByRole('button', { name: 'Deny' }).click();
        for (const name of ['A question', 'Questions', 'Tools to run elsewhere']) await card(name).getByRole('button').click();";
    assert_eq!(count(&mut browser, "main img, #made").await, 0);
    browser.run_with(answers, json!(MARKUP)).await;
    let told: Value = run.result().await.unwrap().text().unwrap().parse().unwrap();
    assert_eq!(
        (&told[0], &told[1][1], &told[1][2][0]),
        (&json!(MARKUP), &json!([false, {"far": 1}]), &json!(true))
    );
    assert!(told[1][0].to_string().contains(r#"["blue","red"]"#), "{told}");
    browser.sees("Nothing waits for you.").await;

    keys(&mut browser, &["r"]).await;
    browser.run("await page.locator('a.stop').first().click()").await;
    browser.sees("external tools").await;
    browser.sees("← t.far.away").await;
    browser
        .run("for (const summary of await page.locator('summary').all()) await summary.click()")
        .await;
    assert!(
        browser
            .run("return page.innerText('main')")
            .await
            .as_str()
            .unwrap()
            .matches(MARKUP)
            .count()
            > 5
    );
    assert_eq!(count(&mut browser, "main img, #made").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_parked_run_says_why_and_is_unparked() {
    let world = World::new().await;
    let run = world.engine().start::<_, ()>("stubborn", &()).id("..").await.unwrap();
    let mut browser = open(&world, "runs/..").await;
    for text in ["This run is parked", "the disk is full", "Mend the cause"] {
        browser.sees(text).await;
    }
    browser.screenshot("parked").await;
    browser.press("Unpark").await;
    browser.press("Unpark run").await;
    run.result().await.unwrap();
    browser.sees("Output").await;
}

/// Streams what the test sends it, until that is dropped.
struct Dictated(Mutex<Option<mpsc::UnboundedReceiver<&'static str>>>);

#[async_trait]
impl ModelClient for Dictated {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        model::drain(self.stream(request).await?).await
    }

    async fn stream(&self, _: Request) -> Result<ChunkStream, ModelError> {
        let mut words = self.0.lock().await.take().unwrap();
        let text = futures_util::stream::poll_fn(move |task| words.poll_recv(task))
            .map(|text| Chunk::Text(text.to_owned()));
        Ok(Box::pin(
            text.chain(futures_util::stream::iter(Response::text("").into_chunks())).map(Ok),
        ))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_a_token_a_run_is_started_and_its_text_shows_as_it_is_written() {
    let (words, dictated) = mpsc::unbounded_channel();
    let agent = Agent::new("t.writer", ModelPlanner::new(Dictated(Some(dictated).into())));
    let runtime = Runtime::builder().agent(agent).in_memory().await.unwrap();
    let world = World::guarded(runtime, Access::token("s3cret").unwrap(), |server| server).await;
    let mut browser = open(&world, "").await;
    browser
        .run("await page.getByLabel('Token').fill('s3cret'); await page.keyboard.press('Enter')")
        .await;
    browser.press("New run").await;
    browser.run("await page.getByLabel('Message').fill('Write.')").await;
    browser.press("Start").await;
    for (word, so_far) in
        [("Once ", "Once"), ("upon ", "Once upon"), ("a time", "Once upon a time")]
    {
        words.send(word).unwrap();
        browser
            .run_with(
                "await page.locator('.streaming').getByText(given, { exact: true }).waitFor()",
                json!(so_far),
            )
            .await;
    }
    drop(words);
    browser.run("await page.locator('.streaming').waitFor({ state: 'detached' })").await;
    assert_eq!(count(&mut browser, "text='Once upon a time'").await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_log_folder_it_follows_the_worker_and_offers_no_change() {
    let folder = tempfile::tempdir().unwrap();
    let world = World::of(builder().open(&folder).await.unwrap(), |server| server).await;
    let log = LiveLog::new(LogReader::open(&folder).unwrap(), workflows());
    let server = Server::new(RuntimeClient::new(log.client(), CustomStores::new()))
        .listen(":0", Access::loopback())
        .await
        .unwrap();
    let run = world.waiting("r").await;
    let mut browser = Browser::open(&format!("{}/console/#/runs/r", server.url())).await;
    for text in ["Read-only", "Refund 4990 cents", "It qualifies"] {
        browser.sees(text).await;
    }
    assert_eq!(
        browser.run("return page.locator('main button:visible').allInnerTexts()").await,
        json!(["Latest"])
    );
    assert_eq!(
        world.http.post(server.url() + "/v1/runs/r/cancel").send().await.unwrap().status(),
        501
    );
    run.provide_confirmation("", Decision::approve("ada")).await.unwrap();
    browser.sees(ANSWER).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_holds_only_what_is_in_view_of_a_long_run_and_a_long_list() {
    let planner = async |_, input: PlanInput| {
        Ok(if input.turn() <= 1000 {
            Plan::call("t.tools.echo", json!({"turn": input.turn()}))
        } else {
            Plan::answer("The end.")
        })
    };
    let agent = Agent::new("t.long", planner)
        .tool(Tool::new("t.tools.echo", async |_, input: Value| Ok(input)));
    let world = World::of(builder().agent(agent).in_memory().await.unwrap(), |server| server).await;
    world.agent("t.long").start("s", "Go.").id("long").await.unwrap().result().await.unwrap();
    for number in 0..120 {
        world
            .engine()
            .start::<_, u64>("counter", &0)
            .id(format!("counter {number}"))
            .await
            .unwrap();
    }
    let mut browser = open(&world, "").await;
    for (text, button) in [
        ("counter 119", "Older"),
        ("counter 69", "Older"),
        ("t.long", "Newer"),
        ("counter 69", "Older"),
    ] {
        browser.sees(text).await;
        assert!(count(&mut browser, "tbody tr").await <= 50);
        browser.press(button).await;
    }
    browser.run("await page.getByRole('link', { name: 'long' }).click()").await;
    browser.sees("The end.").await;
    browser.sees("turn 1001").await;
    assert!(count(&mut browser, "*").await < 1500);
    browser.run("await page.getByRole('slider').fill('1000')").await;
    browser.sees("999 messages, on turn 500").await;
    browser.sees("turn 499").await;
}
