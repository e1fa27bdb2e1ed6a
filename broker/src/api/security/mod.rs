//! The requests that log in and manage credentials. The login itself is in `security::admit`.

mod alter_user_scram_credentials;
mod describe_user_scram_credentials;
mod sasl_authenticate;
mod sasl_handshake;

use super::{Served, served};

pub(super) const SERVED: &[Served] = &[
    served!(AlterUserScramCredentialsRequest, alter_user_scram_credentials),
    served!(DescribeUserScramCredentialsRequest, describe_user_scram_credentials),
    served!(SaslAuthenticateRequest, sasl_authenticate),
    served!(SaslHandshakeRequest, sasl_handshake),
];
