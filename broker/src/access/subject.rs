//! Decides by the ACLs what a user at an address may do, as Kafka's StandardAuthorizer does.
//!
//! ACLs are sorted by pattern and then by principal, so a decision looks only at those that can bear on it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::acl::{Acl, Operation, PatternType, Permission, Resource, ResourceType, WILDCARD};

pub type Acls = BTreeMap<Acl, ()>;

const EVERY_USER: &str = "User:*";

/// One who is bound by ACLs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Subject {
    /// `User:NAME`.
    pub(super) principal: String,
    pub(super) host: IpAddr,
    /// `allow.everyone.if.no.acl.found`.
    pub(super) may_use_unnamed: bool,
}

/// Sorts before every ACL on the pattern.
fn lowest(resource_type: ResourceType, pattern_type: PatternType, resource_name: String) -> Acl {
    let (principal, host, operation, permission) = (String::new(), String::new(), Operation::All, Permission::Deny);
    Acl { resource_type, pattern_type, resource_name, principal, host, operation, permission }
}

/// The last ACL of each pattern that covers the resource.
fn patterns<'a>(acls: &'a Acls, resource: Resource<'a>) -> impl Iterator<Item = &'a Acl> {
    let (kind, name) = resource.parts();
    let last_up_to = move |pattern_type, name: &str| {
        let (found, ()) = acls.range(..lowest(kind, pattern_type, [name, "\0"].concat())).next_back()?;
        ((found.resource_type, found.pattern_type) == (kind, pattern_type)).then_some(found)
    };
    let literal = move |name| last_up_to(PatternType::Literal, name).filter(|acl| acl.resource_name == name);
    // Every prefix of the name that is still to be found is a prefix of this.
    let mut rest = name;
    let prefixed = std::iter::from_fn(move || {
        while !rest.is_empty() {
            let found = last_up_to(PatternType::Prefixed, rest)?;
            let shared =
                rest.bytes().zip(found.resource_name.bytes()).take_while(|(left, right)| left == right).count();
            let covers = shared == found.resource_name.len();
            rest = &rest[..rest.floor_char_boundary(shared.saturating_sub(covers.into()))];
            if covers {
                return Some(found);
            }
        }
        None
    });
    [name, WILDCARD].into_iter().filter_map(literal).chain(prefixed)
}

impl Subject {
    pub fn may(&self, acls: &Acls, operation: Operation, resource: Resource<'_>) -> bool {
        let (mut is_named, mut is_allowed) = (false, false);
        for pattern in patterns(acls, resource) {
            is_named = true;
            let mut first = lowest(pattern.resource_type, pattern.pattern_type, pattern.resource_name.clone());
            for principal in [self.principal.as_str(), EVERY_USER] {
                principal.clone_into(&mut first.principal);
                let later = acls.range(&first..).map(|(acl, ())| acl);
                let own = later.take_while(|acl| acl.principal == principal && acl.is_on_same_pattern(pattern));
                for acl in own.filter(|acl| acl.covers_operation(operation) && acl.covers_host(self.host)) {
                    match acl.permission {
                        Permission::Deny => return false,
                        Permission::Allow => is_allowed = true,
                    }
                }
            }
        }
        is_allowed || !is_named && self.may_use_unnamed
    }

    /// Whether there could be a topic that it may write to. This looks at every ACL.
    pub fn may_write_some_topic(&self, acls: &Acls) -> bool {
        // No topic has a zero in its name, so such a name stands for those that only a prefix or the wildcard covers.
        let may_write = |name: &str| self.may(acls, Operation::Write, Resource::Topic(name));
        let is_own = |acl: &&Acl| acl.principal == self.principal || acl.principal == EVERY_USER;
        let mut own = acls.keys().filter(|acl| acl.resource_type == ResourceType::Topic).filter(is_own);
        may_write("\0")
            || own.any(|acl| match acl.pattern_type {
                PatternType::Literal => may_write(&acl.resource_name),
                PatternType::Prefixed => may_write(&format!("{}\0", acl.resource_name)),
            })
    }
}
