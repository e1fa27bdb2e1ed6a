//! ACLs and quotas.
