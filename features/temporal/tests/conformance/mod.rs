//! Scenarios that must go the same way on every engine.

mod activities;
mod agents;
mod conversations;
mod messages;
mod retry;
mod structure;

/// Makes a test of each scenario for each engine, or for those named in brackets.
macro_rules! on_each_engine {
    ([$($test:ident: $on:ident),*] $scenario:ident) => {
        mod $scenario {$(
            #[tokio::test]
            async fn $test() {
                let scenario = super::$scenario(crate::support::On::$on);
                tokio::time::timeout(crate::support::seconds(180), scenario).await.expect("it hangs");
            }
        )*}
    };
    (durable: $($scenario:ident),* $(,)?) => {
        $(super::on_each_engine!([log: Log, temporal: Temporal] $scenario);)*
    };
    ($($scenario:ident),* $(,)?) => {
        $(super::on_each_engine!([memory: Memory, log: Log, temporal: Temporal] $scenario);)*
    };
}
use on_each_engine;
