use std::ops::Deref;
use std::time::Duration;

pub use cairnflow_engine::{self as engine, Context, Engine, Failure, Retry};
use cairnflow_runtime::awaits::Question;
use cairnflow_runtime::model::{Response, Thinking, Usage};
use cairnflow_runtime::prompt::Prompt;
use cairnflow_runtime::testing::ScriptedModel;
pub use cairnflow_runtime::*;
pub use cairnflow_server::{Remote, Server};
pub use futures_util::{StreamExt, TryStreamExt};
pub use reqwest::Method;
pub use serde_json::{Value, json};

pub const ANSWER: &str = "Order 4711 arrived damaged, and the policy covers that. I have refunded 49.90 EUR to your card.";

fn reply(mut response: Response, text: &str, input_tokens: u64) -> Response {
    (response.text, response.usage) =
        (text.to_owned(), Usage::new(input_tokens, input_tokens / 17));
    response
}

async fn taking<T>(millis: u64, value: T) -> Result<T, Failure> {
    tokio::time::sleep(Duration::from_millis(millis)).await;
    Ok(value)
}

/// Looks an order up at the second attempt, asks another agent, and refunds once that is approved.
fn support() -> Agent {
    let calls = [
        ToolCall::new("orders.api.look_up", json!({"order": 4711})),
        ToolCall::new("support.agents.policy", json!({"task": "Is damage in transit covered?"})),
    ];
    let mut first =
        reply(Response::calls(calls), "Let me look at the order and at our policy.", 1204);
    first.thinking =
        vec![Thinking::signed("I need the order's state before I promise anything.", "sig")];
    let refund = Response::calls([ToolCall::new(
        "orders.api.refund",
        json!({"order": 4711, "cents": 4990}),
    )]);
    let model = ScriptedModel::new()
        .reply(first)
        .reply(reply(refund, "It qualifies, so I will refund it.", 1530))
        .reply(reply(Response::text(""), ANSWER, 1688));
    let look_up = async |meta: ToolCallMeta, _: Value| match taking(40, meta.attempt()).await? {
        1 => Err(Failure::new("the order service answered 503")),
        _ => Ok(json!({"item": "Teapot", "cents": 4990, "delivered": true})),
    };
    Agent::new("support.chat", ModelPlanner::new(model).prompt("support.system", json!({})))
        .tool(
            Tool::new("orders.api.look_up", look_up)
                .retry(Retry::attempts(2).backoff(Duration::from_millis(30), 1.0)),
        )
        .tool(Tool::agent::<Value>("support.agents.policy", "support.policy", "{{ task }}"))
        .tool(
            Tool::new("orders.api.refund", |_, _: Value| taking(60, json!({"refund": "re_81"})))
                .confirm("Refund {{ cents }} cents for order {{ order }}?"),
        )
        .policy(RunPolicy::new().max_tool_calls(8).interrupts_allowed(true))
}

/// Asks one thing of each kind, quoting its first message, and answers with all that it was told.
async fn curious(_: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
    let said = input.transcript().iter().next().unwrap().text();
    let question =
        Question::new("colour", &said).option("red", "Red").option("blue", &said).allow_multiple();
    Ok(match input.turn() {
        1 => Plan::clarify(&*said)
            .and(Plan::questions("t.ask.colour", None, vec![question]))
            .and(Plan::external([ToolCall::new(
                "t.far.away",
                json!({"said": said, "id": u64::MAX}),
            )]))
            .and(Plan::call("t.tools.gated", json!({"said": said})))
            .with_text(&said),
        _ => Plan::answer(
            json!([
                input.transcript().last().unwrap().text(),
                Value::from_iter(
                    input.results().iter().map(|it| json!([it.denied, it.outcome.as_ref().ok()]))
                )
            ])
            .to_string(),
        ),
    })
}

/// Adds up what it is given, until it gets `stop`.
async fn counter(ctx: Context, start: u64) -> Result<u64, Failure> {
    let total = ctx.state(start);
    let (read, changed) = (total.clone(), total.clone());
    ctx.on_query("total", move |()| read.get());
    let validate = |amount: &u64| if *amount > 0 { Ok(()) } else { Err(Failure::new("nothing")) };
    ctx.on_update("add", validate, move |amount| {
        changed.update(|total| *total += amount);
        std::future::ready(Ok(changed.get()))
    });
    ctx.signal::<()>("stop").await.map(|()| total.get())
}

pub fn builder() -> RuntimeBuilder {
    let policy = Agent::new("support.policy", |_, _| {
        taking(150, Plan::answer("Yes, for 30 days after delivery."))
    });
    let curious = Agent::new("t.curious", curious).tool(
        Tool::new("t.tools.gated", async |_, _: Value| Ok("ran".to_owned()))
            .confirm("Run {{ said }}?"),
    );
    let stubborn = async |ctx: Context, (): ()| {
        ctx.activity::<_, ()>("fail_once", &())
            .retry(Retry::attempts(1).park_when_exhausted())
            .await
    };
    let fail_once = async |ctx: engine::ActivityContext, (): ()| {
        if ctx.attempt() == 1 { Err(Failure::new("the disk is full")) } else { Ok(()) }
    };
    let engine = Engine::builder()
        .workflow("counter", counter)
        .workflow("stubborn", stubborn)
        .activity("fail_once", fail_once);
    let builder = Runtime::builder().agent(support()).agent(policy).agent(curious).engine(engine);
    builder.prompt(Prompt::new("support.system", "You handle refunds.").version("3"))
}

/// A runtime with the session `s`, behind a server. It dereferences to the runtime.
pub struct World {
    pub runtime: Runtime,
    pub server: Listening,
    pub http: reqwest::Client,
    document: Value,
}

impl World {
    pub async fn new() -> Self {
        Self::of(builder().in_memory().await.unwrap(), |server| server).await
    }

    pub async fn of(runtime: Runtime, change: impl FnOnce(Server) -> Server) -> Self {
        Self::guarded(runtime, Access::loopback(), change).await
    }

    pub async fn guarded(
        runtime: Runtime,
        access: Access,
        change: impl FnOnce(Server) -> Server,
    ) -> Self {
        runtime.create_session("s").await.unwrap();
        let server =
            change(Server::new(runtime.client())).listen("127.0.0.1:0", access).await.unwrap();
        let http = reqwest::Client::builder().no_proxy().build().unwrap();
        let document = http
            .get(server.url() + "/v1/openapi.json")
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap()
            .parse()
            .unwrap();
        Self { runtime, server, http, document }
    }

    /// A run of the support agent that waits for its approval.
    pub async fn waiting(&self, id: &str) -> AgentRun {
        let run = self
            .agent("support.chat")
            .start("s", "My teapot from order 4711 arrived in pieces.")
            .id(id)
            .await
            .unwrap();
        run.next_stop().await.unwrap();
        run
    }

    pub fn request(&self, method: Method, path: &str) -> reqwest::RequestBuilder {
        self.http.request(method, self.server.url() + path)
    }

    /// The status and the body, which must be as the OpenAPI document says.
    pub async fn send(&self, request: reqwest::RequestBuilder) -> (u16, Value) {
        let request = request.build().unwrap();
        let (method, path) =
            (request.method().as_str().to_lowercase(), request.url().path().to_owned());
        let response = self.http.execute(request).await.unwrap();
        let (status, text) = (response.status().as_u16(), response.text().await.unwrap());
        let body = if status == 204 {
            Value::Null
        } else {
            text.parse().unwrap_or_else(|_| panic!("{status} {text}"))
        };
        self.check(&method, &path, status, "application/json", &body);
        (status, body)
    }

    pub fn check(&self, method: &str, path: &str, status: u16, media_type: &str, body: &Value) {
        let fits = |template: &str| {
            let parts = template.split('/').zip(path.split('/'));
            template.split('/').count() == path.split('/').count()
                && parts.into_iter().all(|(wanted, part)| wanted == part || wanted.starts_with('{'))
        };
        let operation = self.document["paths"]
            .as_object()
            .unwrap()
            .iter()
            .find(|(template, _)| fits(template))
            .map(|(_, it)| &it[method]);
        let mut schema = match status {
            400.. => json!({"$ref": "#/components/schemas/Problem"}),
            204 => return assert!(operation.unwrap()["responses"]["204"].is_object()),
            _ => {
                json!({"allOf": [operation.unwrap()["responses"][status.to_string()]["content"][media_type]["schema"]]})
            }
        };
        schema["components"] = self.document["components"].clone();
        jsonschema::options()
            .offline()
            .build(&schema)
            .unwrap()
            .validate(body)
            .unwrap_or_else(|error| panic!("{path}: {error}"));
    }

    pub async fn get(&self, path: &str) -> Value {
        let (status, body) = self.send(self.request(Method::GET, path)).await;
        assert_eq!(status, 200, "{path}: {body}");
        body
    }

    pub fn posting(&self, path: &str, body: Value) -> reqwest::RequestBuilder {
        self.request(Method::POST, path)
            .header("content-type", "application/json")
            .body(body.to_string())
    }

    pub async fn post(&self, path: &str, body: Value) -> (u16, Value) {
        self.send(self.posting(path, body)).await
    }
}

impl Deref for World {
    type Target = Runtime;

    fn deref(&self) -> &Runtime {
        &self.runtime
    }
}

pub fn approval() -> Value {
    json!({"kind": "confirmation", "approved": true, "by": "ada"})
}
