//! Kafka's ACLs, and the filters that select them.

use std::net::IpAddr;

use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};

use crate::error::ApiError;

/// Of a resource's name, and of a principal.
pub const MAX_NAME_BYTES: usize = 1024;
pub const WILDCARD: &str = "*";
pub const CLUSTER_NAME: &str = "kafka-cluster";
/// In a filter, the code for any value.
pub const ANY: i8 = 1;
/// In a filter, the pattern type for every pattern that covers the name.
pub const MATCH: i8 = 2;

/// An enum whose values have Kafka's codes. They are stored by position, so new ones go last.
macro_rules! coded {
    ($(#[$doc:meta])* $Enum:ident, $what:literal: $($Value:ident = $code:literal),+) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum)]
        #[serde(rename_all = "kebab-case")]
        pub enum $Enum { $($Value = $code),+ }

        impl TryFrom<i8> for $Enum {
            type Error = ApiError;

            fn try_from(code: i8) -> Result<Self, ApiError> {
                match code {
                    $($code => Ok(Self::$Value),)+
                    _ => Err(ApiError::invalid(format!("{code} is not the code of {}", $what))),
                }
            }
        }
    };
}

coded!(Operation, "an operation": All = 2, Read = 3, Write = 4, Create = 5, Delete = 6, Alter = 7, Describe = 8,
    ClusterAction = 9, DescribeConfigs = 10, AlterConfigs = 11, IdempotentWrite = 12, CreateTokens = 13,
    DescribeTokens = 14, TwoPhaseCommit = 15);
coded!(
    /// No request is about the last two, but their ACLs are kept.
    ResourceType, "a resource type": Topic = 2, Group = 3, Cluster = 4, TransactionalId = 5, DelegationToken = 6, User = 7
);
coded!(PatternType, "a pattern type": Literal = 3, Prefixed = 4);
coded!(Permission, "a permission": Deny = 2, Allow = 3);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Resource<'a> {
    Cluster,
    Topic(&'a str),
    Group(&'a str),
    TransactionalId(&'a str),
}

impl<'a> Resource<'a> {
    pub fn parts(self) -> (ResourceType, &'a str) {
        match self {
            Self::Cluster => (ResourceType::Cluster, CLUSTER_NAME),
            Self::Topic(name) => (ResourceType::Topic, name),
            Self::Group(name) => (ResourceType::Group, name),
            Self::TransactionalId(name) => (ResourceType::TransactionalId, name),
        }
    }

    pub fn denial(self) -> ResponseError {
        match self {
            Self::Cluster => ResponseError::ClusterAuthorizationFailed,
            Self::Topic(_) => ResponseError::TopicAuthorizationFailed,
            Self::Group(_) => ResponseError::GroupAuthorizationFailed,
            Self::TransactionalId(_) => ResponseError::TransactionalIdAuthorizationFailed,
        }
    }

    /// Those that Kafka defines for it.
    pub fn operations(self) -> &'static [Operation] {
        use Operation::*;
        match self {
            Self::Cluster => &[Create, Alter, Describe, ClusterAction, DescribeConfigs, AlterConfigs, IdempotentWrite],
            Self::Topic(_) => &[Read, Write, Create, Delete, Alter, Describe, DescribeConfigs, AlterConfigs],
            Self::Group(_) => &[Read, Delete, Describe, DescribeConfigs, AlterConfigs],
            Self::TransactionalId(_) => &[Write, Describe],
        }
    }
}

/// Lookups depend on the order of the fields.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Acl {
    pub resource_type: ResourceType,
    pub pattern_type: PatternType,
    pub resource_name: String,
    /// `User:NAME`, or `User:*` for all.
    pub principal: String,
    /// An address, a network such as `10.0.0.0/8`, or `*`.
    pub host: String,
    pub operation: Operation,
    pub permission: Permission,
}

impl Acl {
    pub fn checked(self) -> Result<Self, ApiError> {
        let Self { resource_name: name, principal, host, .. } = &self;
        let fault = if name.is_empty() {
            "an ACL's resource needs a name".to_owned()
        } else if name.len().max(principal.len()) > MAX_NAME_BYTES {
            format!("an ACL's resource name and principal may each have at most {MAX_NAME_BYTES} bytes")
        } else if self.resource_type == ResourceType::Cluster && name != CLUSTER_NAME {
            format!("the only name of the cluster resource is {CLUSTER_NAME}")
        } else if !principal.contains(':') {
            format!("{principal:?} is not a principal, such as User:alice")
        } else if host != WILDCARD && network(host).is_none() {
            format!("an ACL's host is an IP address, a network such as 10.0.0.0/8, or *, and not {host:?}")
        } else {
            return Ok(self);
        };
        Err(ApiError::invalid(fault))
    }

    pub fn is_on_same_pattern(&self, other: &Self) -> bool {
        (self.resource_type, self.pattern_type, &self.resource_name)
            == (other.resource_type, other.pattern_type, &other.resource_name)
    }

    pub fn covers_name(&self, name: &str) -> bool {
        match self.pattern_type {
            PatternType::Literal => self.resource_name == name || self.resource_name == WILDCARD,
            PatternType::Prefixed => name.starts_with(&self.resource_name),
        }
    }

    pub fn covers_host(&self, host: IpAddr) -> bool {
        self.host == WILDCARD
            || network(&self.host).is_some_and(|(address, spare_bits)| {
                let ((ours, width), (theirs, their_width)) = (bits(address), bits(host.to_canonical()));
                width == their_width && (ours ^ theirs).checked_shr(spare_bits).unwrap_or(0) == 0
            })
    }

    /// Only an ACL that allows implies other operations than its own.
    pub fn covers_operation(&self, wanted: Operation) -> bool {
        use Operation::*;
        let implies = matches!(
            (self.operation, wanted),
            (Read | Write | Delete | Alter, Describe) | (AlterConfigs, DescribeConfigs)
        );
        self.operation == All || self.operation == wanted || implies && self.permission == Permission::Allow
    }
}

fn bits(address: IpAddr) -> (u128, u32) {
    match address {
        IpAddr::V4(address) => (address.to_bits().into(), 32),
        IpAddr::V6(address) => (address.to_bits(), 128),
    }
}

/// An address, and how many of its last bits do not matter.
fn network(text: &str) -> Option<(IpAddr, u32)> {
    let (address, prefix) = text.split_once('/').map_or((text, None), |(address, prefix)| (address, Some(prefix)));
    let address: IpAddr = address.parse().ok()?;
    let spare_bits = match prefix {
        Some(prefix) if prefix.len() <= 3 => bits(address).1.checked_sub(prefix.parse().ok()?)?,
        Some(_) => return None,
        None => 0,
    };
    Some((address.to_canonical(), spare_bits))
}

/// `None` stands for any.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Filter {
    resource_type: Option<ResourceType>,
    pattern_type: Option<PatternType>,
    /// Whether the name selects the patterns that cover it, rather than those that are spelled like it.
    by_coverage: bool,
    resource_name: Option<String>,
    principal: Option<String>,
    host: Option<String>,
    operation: Option<Operation>,
    permission: Option<Permission>,
}

impl Filter {
    /// From the fields of DescribeAcls and DeleteAcls.
    pub fn new(
        [resource_type, pattern_type, operation, permission]: [i8; 4],
        [resource_name, principal, host]: [Option<&str>; 3],
    ) -> Result<Self, ApiError> {
        fn unless_any<T: TryFrom<i8>>(code: i8) -> Result<Option<T>, T::Error> {
            (code != ANY).then(|| code.try_into()).transpose()
        }
        Ok(Self {
            resource_type: unless_any(resource_type)?,
            pattern_type: if pattern_type == MATCH { None } else { unless_any(pattern_type)? },
            by_coverage: pattern_type == MATCH,
            resource_name: resource_name.map(str::to_owned),
            principal: principal.map(str::to_owned),
            host: host.map(str::to_owned),
            operation: unless_any(operation)?,
            permission: unless_any(permission)?,
        })
    }

    pub fn selects(&self, acl: &Acl) -> bool {
        fn fits<T: PartialEq>(wanted: &Option<T>, found: &T) -> bool {
            wanted.as_ref().is_none_or(|wanted| wanted == found)
        }
        let name_fits = || match &self.resource_name {
            Some(name) if self.by_coverage => acl.covers_name(name),
            name => fits(name, &acl.resource_name),
        };
        fits(&self.resource_type, &acl.resource_type)
            && fits(&self.pattern_type, &acl.pattern_type)
            && fits(&self.operation, &acl.operation)
            && fits(&self.permission, &acl.permission)
            && fits(&self.principal, &acl.principal)
            && fits(&self.host, &acl.host)
            && name_fits()
    }
}
