//! Work that is spread over threads, with results that do not depend on how.

use std::{
    panic,
    sync::atomic::{AtomicUsize, Ordering},
    thread,
};

/// What `work` gives for each of `items`, in their order. Each thread has tools of its own, which
/// `make_tools` makes.
pub fn map<Item: Sync, Tools, Output: Send>(
    items: &[Item],
    jobs: usize,
    make_tools: impl Fn() -> Tools + Sync,
    work: impl Fn(&mut Tools, &Item) -> Output + Sync,
) -> Vec<Output> {
    let next = AtomicUsize::new(0);
    let take_share = || {
        let (mut tools, mut outputs) = (None, Vec::new());
        loop {
            let number = next.fetch_add(1, Ordering::Relaxed);
            let Some(item) = items.get(number) else {
                return outputs;
            };
            outputs.push((number, work(tools.get_or_insert_with(&make_tools), item)));
        }
    };
    let mut shares = thread::scope(|scope| {
        let others: Vec<_> = (1..jobs.min(items.len()))
            .map(|_| scope.spawn(take_share))
            .collect();
        let own = take_share();
        let others = others.into_iter().map(|other| other.join());
        let others = others.map(|share| share.unwrap_or_else(|cause| panic::resume_unwind(cause)));
        let shares = others.chain([own]).map(|it| it.into_iter().peekable());
        shares.collect::<Vec<_>>()
    });
    // Each share is in order already.
    let output_of = |number: usize| {
        let mut shares = shares.iter_mut();
        let (_, output) = shares.find_map(|share| share.next_if(|it| it.0 == number))?;
        Some(output)
    };
    let mut outputs = Vec::with_capacity(items.len());
    outputs.extend((0..items.len()).filter_map(output_of));
    outputs
}

/// What `first` and `second` give, side by side if `jobs` allows.
pub fn both<First: Send, Second>(
    jobs: usize,
    first: impl FnOnce() -> First + Send,
    second: impl FnOnce() -> Second,
) -> (First, Second) {
    if jobs == 1 {
        return (first(), second());
    }
    thread::scope(|scope| {
        let (first, second) = (scope.spawn(first), second());
        let first = first
            .join()
            .unwrap_or_else(|cause| panic::resume_unwind(cause));
        (first, second)
    })
}
