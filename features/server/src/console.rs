//! The console's files. They hold no data, so they need no token.

use axum::Router;
use axum::extract::OriginalUri;
use axum::http::header::CONTENT_TYPE;
use axum::response::Redirect;
use axum::routing::get;

use crate::api::App;

macro_rules! files {
    ($($media_type:literal: $($name:literal),*;)*) => {
        [$($((concat!("/console/", $name), $media_type, include_str!(concat!("../console/", $name)))),*),*]
    };
}

pub(crate) fn routes() -> Router<App> {
    let files = files![
        "text/css; charset=utf-8": "style.css";
        "image/svg+xml": "icon.svg";
        "text/javascript; charset=utf-8": "api.js", "awaits.js", "dialogs.js", "dom.js", "format.js", "main.js", "run.js",
            "runs.js", "state.js", "timeline.js", "transcript.js";
    ];
    let page = ("/console/", "text/html; charset=utf-8", include_str!("../console/index.html"));
    let router = Router::new().route("/", get(to_console)).route("/console", get(to_console));
    files.into_iter().chain([page]).fold(router, |router, (path, media_type, text)| {
        router.route(path, get(async move || ([(CONTENT_TYPE, media_type)], text)))
    })
}

/// By a relative path, so that it holds wherever the routes are nested or proxied.
async fn to_console(OriginalUri(original): OriginalUri, own: axum::http::Uri) -> Redirect {
    let last = original.path().rsplit('/').next().unwrap_or_default();
    match own.path() {
        "/" if !last.is_empty() => Redirect::temporary(&format!("./{last}/console/")),
        _ => Redirect::temporary("./console/"),
    }
}
