use cairnflow_mcp::{McpClient, McpClientBuilder, McpError};
use cairnflow_runtime::Toolset;

use super::patterns::{AGENTS, Offered};
use crate::config::Source;
use crate::config::schema::{Mcp, Text};
use crate::problem::Result;

pub(super) async fn connect(
    source: &Source,
    name: &Text,
    server: &Mcp,
) -> Result<(McpClient, Vec<Offered>)> {
    if name.get_ref() == AGENTS {
        return Err(
            source.at(name, "this name is taken: it stands for the agents in a list of tools")
        );
    }
    let failed =
        |error: McpError| source.at(name, format_args!("the MCP server `{name}`: {error}"));
    let builder = builder_of(source, name, server)?;
    let builder = server
        .timeout
        .iter()
        .fold(builder, |builder, limit| builder.idle_timeout(limit.0).call_timeout(limit.0));
    let client = builder.connect().await.map_err(failed)?;
    let toolset = client.toolset(format!("mcp.{name}")).await.map_err(failed)?;
    let offered = toolset.tools().iter().map(|tool| Offered {
        name: format!("{name}.{}", tool.id()),
        toolset: Toolset::new(toolset.id()).tag("mcp"),
        tool: tool.clone(),
    });
    Ok((client, offered.collect()))
}

fn builder_of(source: &Source, name: &Text, server: &Mcp) -> Result<McpClientBuilder> {
    let of_process = server.args.iter().chain(server.env.values()).next();
    let of_url = server.token.iter().chain(server.headers.values()).next();
    match (&server.command, &server.url, of_process, of_url) {
        (Some(_), None, _, Some(value)) => {
            Err(source.at(value, "this key is for a server with a `url`"))
        }
        (None, Some(_), Some(value), _) => {
            Err(source.at(value, "this key is for a server with a `command`"))
        }
        (Some(command), None, ..) => {
            let command = source.expand(command)?;
            let program = if command.contains(std::path::is_separator) {
                source.beside(&command)
            } else {
                command.into()
            };
            let mut builder = McpClient::stdio(program).current_dir(source.beside(""));
            for argument in &server.args {
                builder = builder.arg(source.expand(argument)?);
            }
            server.env.iter().try_fold(builder, |builder, (name, value)| {
                Ok(builder.env(name, source.expand(value)?))
            })
        }
        (None, Some(url), ..) => {
            let builder = McpClient::http(source.expand(url)?);
            let builder = server.token.iter().try_fold(builder, |builder, token| {
                source.secret(token).map(|it| builder.token(it))
            })?;
            server.headers.iter().try_fold(builder, |builder, (name, value)| {
                Ok(builder.header(name, source.expand(value)?))
            })
        }
        _ => Err(source.at(name, "an MCP server has either a `command` or a `url`")),
    }
}
