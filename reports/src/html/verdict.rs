//! The page's first screen: the verdict, the totals, and what was not checked.

use maud::{Markup, html};

use super::notes;
use crate::{
    Report,
    overview::{Overview, RunVerdict, Tally},
    words::{noun, number},
};

pub(super) fn card(report: &Report, overview: &Overview) -> Markup {
    let (tone, mark) = match overview.verdict {
        RunVerdict::Passed => ("passed", "✓"),
        RunVerdict::Failed => ("failed", "✗"),
        _ => ("doubtful", "!"),
    };
    let has_limits = !overview.tallies.is_empty() || !overview.narrowings.is_empty();
    html! {
        section #verdict class={ "card " (tone) } aria-labelledby="verdict-title" {
            div.headline {
                span.mark aria-hidden="true" { (mark) }
                div {
                    h1 #verdict-title { b { (overview.verdict.name()) ":" } " " (overview.headline) }
                    p.dim { (overview.facts.join(" · ")) }
                }
                (totals(overview))
            }
            @if !overview.repeat.is_empty() {
                div.command {
                    span.label { "Repeat" }
                    code { (overview.repeat) }
                    button.copy type="button" { "Copy" }
                }
            }
            @if !report.problems.is_empty() {
                div #problems { h2 { "Could not be done" } (notes(&report.problems)) }
            }
            @if has_limits || report.viewers.is_empty() { (limits(overview)) }
        }
    }
}

fn totals(overview: &Overview) -> Markup {
    let totals = overview.totals;
    let figure = |name: &str, value: &str, is_bad: bool| {
        html! { div.bad[is_bad] { dt { (name) } dd { (value) } } }
    };
    let plain = |name: &str, amount| figure(name, &number(amount), false);
    html! {
        dl.totals {
            (plain(&noun(totals.functions, "function"), totals.functions))
            @if overview.proves { (plain("proved", totals.proved)) }
            (plain(&noun(totals.boundaries, "boundary"), totals.boundaries))
            (figure("wrong", &number(totals.wrong), totals.wrong > 0))
            (plain("unchecked", totals.unchecked))
            @if totals.unsupported > 0 { (plain("unsupported", totals.unsupported)) }
            @if let Some(share) = &overview.judged { (figure("of the code judged", share, false)) }
        }
    }
}

fn limits(overview: &Overview) -> Markup {
    let (gaps, others): (Vec<&Tally>, Vec<_>) = overview.tallies.iter().partition(|it| it.gap);
    let is_done = !matches!(
        overview.verdict,
        RunVerdict::Incomplete | RunVerdict::Interrupted
    );
    let is_whole = is_done && overview.totals.unchecked == 0 && overview.totals.unsupported == 0;
    html! {
        div.tallies {
            div #unchecked {
                h2 { "Not checked" }
                @for narrowing in &overview.narrowings { p.narrowing { (narrowing) } }
                @for (index, gap) in gaps.iter().enumerate() {
                    (tally(gap, index == 0 && gap.items.len() <= 6))
                }
                @if gaps.is_empty() && overview.narrowings.is_empty() {
                    p { @if is_whole { "Nothing was left out." } @else { "See the totals above." } }
                }
            }
            @if !others.is_empty() {
                div { h2 { "Also counted" } @for other in others { (tally(other, false)) } }
            }
        }
    }
}

fn tally(tally: &Tally, is_open: bool) -> Markup {
    html! {
        @if tally.items.is_empty() {
            p { (tally.title) }
        } @else {
            details open[is_open] {
                summary { (tally.title) }
                table.reasons {
                    @for item in &tally.items {
                        tr { td { (number(item.amount)) } th scope="row" { (item.reason) } }
                    }
                }
            }
        }
    }
}
