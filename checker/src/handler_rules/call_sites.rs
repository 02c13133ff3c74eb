//! The rules for GCC's call-site tables. Its personality routines look a call up by its last byte,
//! so a range may end at a return address.

use super::{Checker, Guarded, Needs, Rule};
use crate::table::handlers::{CallSite, Lsda};

impl Checker<'_> {
    pub(super) fn check_call_sites(&mut self, sharing: &[Guarded<'_>], lsda: &Lsda) {
        let first = sharing[0];
        for site in &lsda.sites {
            self.check_range(first, "call site", site.begin, site.end);
            self.check_action(first, lsda, site);
            if let Some(pad) = site.landing_pad {
                self.check_target(first, "landing pad", pad);
                self.check_calls_of_site(sharing, site);
            }
        }
        let mut pairs = lsda.sites.array_windows();
        if let Some([before, after]) = pairs.find(|[a, b]| b.begin.value < a.end.value) {
            let (start, end) = (self.place(after.begin.value), self.place(before.end.value));
            let message =
                format_args!("a call site starts at {start}, after one that ends at {end}");
            self.report(Rule::Unsorted, first.user.start, message);
        }
        let mut pads = lsda.sites.iter().filter(|site| site.landing_pad.is_some());
        let needs = Needs {
            unwind: pads.clone().next().map(|_| "its landing pad"),
            search: pads
                .any(|site| site.action.value != 0)
                .then_some("its catch block"),
        };
        self.check_passes(first, needs);
    }

    fn check_action(&mut self, guarded: Guarded<'_>, lsda: &Lsda, site: &CallSite) {
        let (Some(actions), action) = (&lsda.actions, site.action.value) else {
            return;
        };
        if action as usize > actions.len() {
            let (place, size) = (self.place(site.begin.value), actions.len());
            let message = format_args!(
                "the call site at {place} has action {action}, but the actions and the types take \
                 {size} bytes"
            );
            self.report(Rule::BadAction, guarded.user.start, message);
        }
    }

    fn check_calls_of_site(&mut self, sharing: &[Guarded<'_>], site: &CallSite) {
        if let Some((call, loss)) = self.lost_call(sharing, &site.range(), true) {
            let message = format_args!("the call has a landing pad, but {loss}");
            self.report(Rule::CallLost, call, message);
        }
    }
}
