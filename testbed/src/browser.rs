use serde_json::{Value, json};
use tokio::process::Command;

use crate::{Server, installed, node};

/// One page of headless Chromium, driven by Playwright. It can reach nothing but 127.0.0.1.
pub struct Browser(Server);

impl Browser {
    /// Starts one, and opens this URL.
    pub async fn open(url: &str) -> Self {
        let mut command = Command::new(node());
        command.arg(installed("browser.mjs")).arg(installed("bin/chromium"));
        let mut browser = Self(Server::start(&mut command, "ready").await);
        browser.run_with("await page.goto(given)", json!(url)).await;
        browser
    }

    /// Runs the body of an async function of `page`. Any error of the page's own scripts fails the test.
    pub async fn run(&mut self, body: &str) -> Value {
        self.run_with(body, Value::Null).await
    }

    /// The same with a value, which the body has as `given`.
    pub async fn run_with(&mut self, body: &str, given: Value) -> Value {
        self.0.type_line(&json!([body, given]).to_string()).await;
        let mut answer: Value = self.0.wait_for("done ").await.parse().unwrap();
        if let Some(fault) = answer["faults"][0].as_str() {
            panic!("{body}\n{fault}");
        }
        answer["value"].take()
    }

    /// Waits until the page shows this text.
    pub async fn sees(&mut self, text: &str) {
        self.run_with(
            "await page.getByText(given).filter({ visible: true }).first().waitFor()",
            json!(text),
        )
        .await;
    }

    /// Clicks the button with this name.
    pub async fn press(&mut self, name: &str) {
        self.run_with(
            "await page.getByRole('button', { name: given, exact: true }).click()",
            json!(name),
        )
        .await;
    }

    /// Saves a picture into the folder that `CAIRNFLOW_SCREENSHOTS` names, if it names one.
    pub async fn screenshot(&mut self, name: &str) {
        if let Ok(folder) = std::env::var("CAIRNFLOW_SCREENSHOTS") {
            self.run_with(
                "await page.screenshot({ path: given })",
                json!(format!("{folder}/{name}.png")),
            )
            .await;
        }
    }
}
