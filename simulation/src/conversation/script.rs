//! What each turn asks for, and what befalls it.

use super::outside::Moment;
use super::words::Task;
use crate::Dice;

/// A change of the agent, which comes with a restart.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Change {
    SystemPrompt,
    ToolList,
    PaymentSchema,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Trouble {
    None,
    Kill(Moment),
    /// The power goes in the middle of one of the next few disk calls.
    PowerCut,
    ShortOutage(Moment),
    /// It outlasts the runtime's patience.
    LongOutage(Moment),
    Deploy(Change),
    DeployWhileApprovalWaits(Change),
    DeleteEarlierTurn,
    DeleteElsewhere,
    Compact,
}

/// The turns of one round, in an order of chance. Each trouble is in it, so that even a short
/// session meets them all.
pub fn deal(dice: &mut Dice, turns: u64) -> Vec<(Task, Trouble)> {
    let mut round = Vec::new();
    for is_checked in [false, true] {
        for moment in [Moment::BeforePayment, Moment::AfterPayment] {
            round.push((Task::Pay { is_checked }, Trouble::Kill(moment)));
        }
    }
    let any_change = dice.pick(&[Change::SystemPrompt, Change::ToolList, Change::PaymentSchema]);
    for trouble in [
        Trouble::PowerCut,
        Trouble::LongOutage(Moment::AfterPayment),
        Trouble::DeployWhileApprovalWaits(any_change),
    ] {
        round.push((Task::Pay { is_checked: dice.one_in(2) }, trouble));
    }
    let any_request = dice.pick(&[Moment::Request, Moment::Summary]);
    for trouble in [
        Trouble::Kill(Moment::Request),
        Trouble::Kill(Moment::Summary),
        Trouble::PowerCut,
        Trouble::ShortOutage(Moment::Request),
        Trouble::ShortOutage(Moment::Summary),
        Trouble::LongOutage(any_request),
        Trouble::Deploy(Change::SystemPrompt),
        Trouble::Deploy(Change::ToolList),
        Trouble::DeleteEarlierTurn,
        Trouble::DeleteElsewhere,
        Trouble::Compact,
    ] {
        round.push((ordinary_task(dice), trouble));
    }
    for task in [
        Task::TooLong,
        Task::Read { times: 1, bytes: 30_000 + dice.below(60_000) },
        Task::Read { times: 2, bytes: 100_000 + dice.below(200_000) },
        Task::Read { times: 40 + dice.below(60), bytes: 500 + dice.below(2500) },
    ] {
        let troubles = [Trouble::None, Trouble::PowerCut, Trouble::Kill(Moment::Request)];
        round.push((task, dice.pick(&troubles)));
    }
    while (round.len() as u64) < turns {
        round.push((ordinary_task(dice), Trouble::None));
    }
    for last in (1..round.len()).rev() {
        round.swap(last, dice.below(last as u64 + 1) as usize);
    }
    round
}

fn ordinary_task(dice: &mut Dice) -> Task {
    match dice.below(10) {
        0..=3 => Task::Chat,
        4..=8 => Task::Read { times: 1 + dice.below(3), bytes: 20 + dice.below(1000) },
        _ => Task::Pay { is_checked: dice.one_in(2) },
    }
}
