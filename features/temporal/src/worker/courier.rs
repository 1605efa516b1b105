//! Delivers the last events of an agent run. Temporal asks it to cancel when that run has ended, be
//! it by termination or a timeout, in which none of the run's own code has a say.

use cairnflow_engine::client::RunRef;
use cairnflow_engine::{Activities, Activity, Context, Cursor, Error, Failure, Workflows};
use cairnflow_runtime::host::DELIVER;

use crate::client::{END, Link};
use crate::wire::protocol::{COURIER, retry_for_ever};

/// How far the run's own deliveries have got.
const DELIVERED: Activity<RunRef, Cursor> = Activity::new("cairnflow.delivered");

pub(super) fn workflows() -> Workflows {
    Workflows::new().workflow(COURIER, courier)
}

async fn courier(ctx: Context, run: RunRef) -> Result<(), Failure> {
    ctx.cancel_requested().await;
    let ctx = ctx.shielded();
    let after = ctx.activity(DELIVERED, &run).retry(retry_for_ever()).await?;
    ctx.activity(DELIVER, &(run, after)).retry(retry_for_ever()).await.map(drop)
}

pub(super) fn activities(link: Link) -> Activities {
    Activities::new().activity(DELIVERED, move |_, run| {
        let link = link.clone();
        async move {
            match async { link.news(&link.target(&run).await?, END).await }.await {
                Ok(news) => Ok(news.delivered),
                Err(error @ Error::Unreachable(_)) => Err(Failure::new(error)),
                Err(_) => Ok(Cursor::START),
            }
        }
    })
}
