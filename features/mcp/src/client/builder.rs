use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cairnflow_runtime::open_files::Sockets;
use futures_util::FutureExt;
use reqwest::Url;

use super::elicitation::Elicitor;
use super::{Elicitation, McpClient, Reply, Shared};
use crate::McpError;

/// Shorter values, such as `1` or `debug`, are too common to be taken for secrets.
const SHORTEST_SECRET: usize = 8;

pub(super) struct Secrets(Vec<String>);

impl Secrets {
    pub fn scrub(&self, text: &str) -> String {
        self.0.iter().fold(text.to_owned(), |text, secret| text.replace(secret, "[redacted]"))
    }
}

#[derive(Clone)]
pub(super) enum Target {
    Stdio(OsString),
    Http(String),
    Sse(String),
}

#[derive(Clone)]
pub(super) struct Settings {
    pub target: Target,
    pub args: Vec<OsString>,
    pub env: Vec<(OsString, OsString)>,
    pub inherits_env: bool,
    pub current_dir: Option<PathBuf>,
    pub headers: Vec<(String, String)>,
    pub connect_timeout: Duration,
    pub idle_timeout: Duration,
    pub call_timeout: Duration,
    pub elicitor: Elicitor,
}

impl Settings {
    /// Takes out of an error what the server may have quoted of its credentials.
    pub fn scrub(&self, mut error: McpError) -> McpError {
        use McpError::{Malformed, OutcomeUnknown, Refused, Tool, Unreachable};
        if let Unreachable(text)
        | OutcomeUnknown(text)
        | Tool { message: text }
        | Malformed(text)
        | Refused { message: text, .. } = &mut error
        {
            *text = self.secrets().scrub(text);
        }
        error
    }

    pub fn secrets(&self) -> Secrets {
        let in_headers =
            self.headers.iter().flat_map(|(_, value)| value.split([' ', ';', ',', '=']));
        let in_env = self.env.iter().filter_map(|(_, value)| value.to_str()).flat_map(str::lines);
        let mut secrets: Vec<_> = in_headers.chain(in_env).map(str::to_owned).collect();
        if let Target::Http(url) | Target::Sse(url) = &self.target
            && let Ok(url) = Url::parse(url)
        {
            secrets.extend(url.query_pairs().map(|(_, value)| value.into_owned()));
            secrets.extend(url.password().map(str::to_owned));
        }
        secrets.retain(|secret| secret.len() >= SHORTEST_SECRET);
        Secrets(secrets)
    }

    fn check(&self) -> Result<(), McpError> {
        let is_stdio = matches!(self.target, Target::Stdio(_));
        let has_process_settings = !self.args.is_empty()
            || !self.env.is_empty()
            || self.inherits_env
            || self.current_dir.is_some();
        let reason = if is_stdio && !self.headers.is_empty() {
            "a stdio server takes no headers; give it credentials with `env`"
        } else if !is_stdio && has_process_settings {
            "arguments, an environment and a folder are for stdio servers"
        } else if [self.connect_timeout, self.idle_timeout, self.call_timeout]
            .contains(&Duration::ZERO)
        {
            "a timeout is zero"
        } else {
            return Ok(());
        };
        Err(McpError::invalid("MCP client settings", reason))
    }
}

impl std::fmt::Debug for Settings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.target {
            Target::Stdio(program) => program.fmt(f),
            Target::Http(url) | Target::Sse(url) => Url::parse(url)
                .map(|url| url.origin().ascii_serialization())
                .unwrap_or_default()
                .fmt(f),
        }
    }
}

/// Sets up an [`McpClient`].
#[derive(Debug, Clone)]
#[must_use = "a builder does nothing until it connects"]
pub struct McpClientBuilder(Settings);

impl McpClient {
    /// A server that runs as a child process. No shell is involved.
    ///
    /// Of this process's environment it gets only what programs need to run, such as `PATH` and
    /// `HOME`, so that it does not see your keys.
    pub fn stdio(program: impl Into<OsString>) -> McpClientBuilder {
        McpClientBuilder::new(Target::Stdio(program.into()))
    }

    /// A server that speaks streamable HTTP at this URL or, failing that, the legacy HTTP+SSE.
    pub fn http(url: impl Into<String>) -> McpClientBuilder {
        McpClientBuilder::new(Target::Http(url.into()))
    }

    /// A server that speaks the legacy HTTP+SSE, whose event stream is at this URL.
    pub fn sse(url: impl Into<String>) -> McpClientBuilder {
        McpClientBuilder::new(Target::Sse(url.into()))
    }
}

impl McpClientBuilder {
    fn new(target: Target) -> Self {
        Self(Settings {
            target,
            args: Vec::new(),
            env: Vec::new(),
            inherits_env: false,
            current_dir: None,
            headers: Vec::new(),
            connect_timeout: Duration::from_secs(60),
            idle_timeout: Duration::from_secs(120),
            call_timeout: Duration::from_secs(600),
            elicitor: Elicitor::default(),
        })
    }

    /// Adds an argument for the process.
    pub fn arg(self, arg: impl Into<OsString>) -> Self {
        self.args([arg])
    }

    /// Adds arguments for the process.
    pub fn args(mut self, args: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.0.args.extend(args.into_iter().map(Into::into));
        self
    }

    /// Sets a variable for the process. Its value is kept out of errors.
    pub fn env(mut self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        self.0.env.push((name.into(), value.into()));
        self
    }

    /// Gives the process all of this one's environment.
    pub fn inherit_env(self) -> Self {
        Self(Settings { inherits_env: true, ..self.0 })
    }

    /// Runs the process in this folder.
    pub fn current_dir(self, folder: impl Into<PathBuf>) -> Self {
        Self(Settings { current_dir: Some(folder.into()), ..self.0 })
    }

    /// Adds a header to every HTTP request. Its value is kept out of errors and logs.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.0.headers.push((name.into(), value.into()));
        self
    }

    /// Sends this bearer token with every HTTP request.
    pub fn token(self, token: impl AsRef<str>) -> Self {
        self.header("authorization", format!("Bearer {}", token.as_ref().trim()))
    }

    /// How long starting or reaching the server, and the handshake, may take. The default is 60 s.
    pub fn connect_timeout(self, limit: Duration) -> Self {
        Self(Settings { connect_timeout: limit, ..self.0 })
    }

    /// How long a request may go without an answer or progress. The default is 2 minutes.
    pub fn idle_timeout(self, limit: Duration) -> Self {
        Self(Settings { idle_timeout: limit, ..self.0 })
    }

    /// How long a call may take, whatever its progress. It is each tool's
    /// [timeout](cairnflow_runtime::Tool::timeout). The default is 10 minutes.
    pub fn call_timeout(self, limit: Duration) -> Self {
        Self(Settings { call_timeout: limit, ..self.0 })
    }

    /// Answers the forms that the server wants a person to fill in. Without this, the server is told
    /// that nobody can be asked. The wait is not durable: after a crash the call begins again.
    pub fn on_elicitation<F>(self, ask: impl Fn(Elicitation) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        let elicitor =
            Elicitor { ask: Some(Arc::new(move |form| ask(form).boxed())), ..Elicitor::default() };
        Self(Settings { elicitor, ..self.0 })
    }

    /// Connects, and agrees on a version of the protocol.
    pub async fn connect(self) -> Result<McpClient, McpError> {
        self.0.check()?;
        let sockets = match self.0.target {
            Target::Stdio(_) => None,
            Target::Http(_) | Target::Sse(_) => Some(Sockets::for_mcp()),
        };
        let client =
            McpClient(Arc::new(Shared { settings: self.0, state: Default::default(), sockets }));
        client.connection().await?;
        Ok(client)
    }
}
