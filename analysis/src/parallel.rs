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
    let mut outputs = thread::scope(|scope| {
        let others: Vec<_> = (1..jobs.min(items.len()))
            .map(|_| scope.spawn(take_share))
            .collect();
        let mut outputs = take_share();
        for other in others {
            outputs.extend(
                other
                    .join()
                    .unwrap_or_else(|cause| panic::resume_unwind(cause)),
            );
        }
        outputs
    });
    outputs.sort_by_key(|&(number, _)| number);
    outputs.into_iter().map(|(_, output)| output).collect()
}
