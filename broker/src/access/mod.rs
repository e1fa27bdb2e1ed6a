//! What a principal may do, and how fast: ACLs and quotas.
//!
//! `acl` and `quota` are what the catalog stores, and `change` edits it. `subject` and `throttle` decide, and are pure.
//! `rights` is what a request asks, and `redact` takes out of a description what its reader may not see.

pub mod acl;
mod change;

pub mod quota;
pub mod redact;
mod rights;
mod subject;
#[cfg(test)]
mod tests;
mod throttle;

use parking_lot::Mutex;

pub use self::acl::{Acl, Operation, Resource};
pub use self::change::{Change, Changed, apply, submit};
pub use self::quota::{Quota, QuotaEntity};
pub use self::rights::Rights;
pub use self::subject::Subject;
pub use self::throttle::Meter;

/// This node's state for quotas.
#[derive(Default)]
pub struct Access {
    buckets: Mutex<throttle::Buckets>,
}
