//! The queues that only the paper's experiment needs.

use super::{general, normalized, own};
use crate::QueueSubject;
use crashbed_algorithms::FlushShared;
use crashbed_algorithms::general::{CasRead, Msq, MsqGeneral};
use crashbed_algorithms::normalized::NormalizedQueue;
use crashbed_algorithms::rcas::AttiyaCas;
use crashbed_harness::Entry;

pub(super) fn entries() -> Vec<Entry> {
    vec![
        general::queue::<CasRead, AttiyaCas>(
            "msq-general-attiya",
            "`msq-general` with Attiya's CAS",
        )
        .original::<QueueSubject<Msq>>(),
        normalized::any_queue::<AttiyaCas>(
            "msq-normalized-attiya",
            "`msq-normalized` with Attiya's CAS",
        ),
        own::<QueueSubject<FlushShared<MsqGeneral<AttiyaCas>>>>(
            "msq-general-flush-shared",
            "`msq-general-attiya` with a flush after every shared access",
        ),
        own::<QueueSubject<FlushShared<NormalizedQueue<AttiyaCas>>>>(
            "msq-normalized-flush-shared",
            "`msq-normalized-attiya` with a flush after every shared access",
        )
        .ops(4),
    ]
}
