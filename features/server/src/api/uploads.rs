//! The bound on the memory of requests.

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use cairnflow_listener::{Refusal, Uploads};

use crate::error::ApiError;

/// Reads the whole body before its route runs, and counts it until the route has answered.
pub(crate) async fn read_body(
    State(uploads): State<Uploads>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let (parts, body) = request.into_parts();
    let mut upload = uploads.read_json(body).await.map_err(|refusal| {
        let code = match refusal {
            Refusal::TooLarge(_) => "too_large",
            Refusal::TooSlow => "too_slow",
            Refusal::NoRoom => "overloaded",
            Refusal::Broken(_) => "invalid",
        };
        ApiError::new(refusal.status(), code, refusal)
    })?;
    Ok(next.run(Request::from_parts(parts, upload.take_body().into())).await)
}
