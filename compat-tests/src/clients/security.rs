//! Brokers that ask for a login.

use std::process::Command;

use serde_json::Value;

use crate::cli::run_for_json;
use crate::{Broker, Client, Options, anabranch_binary, run, wait_for};

pub const ADMIN: &str = "admin";
pub const ADMIN_PASSWORD: &str = "the-administrators-password";
const SASL: &str = "SASL_PLAINTEXT";

impl Options {
    /// Adds the listener `SASL_PLAINTEXT` and the administrator. [`Broker::address`] stays open, without a login.
    pub fn with_sasl(self) -> Options {
        let options = self.set("listeners", format!("{SASL}://127.0.0.1:0")).set("admin.user", ADMIN);
        options.env("ANABRANCH_ADMIN_PASSWORD", ADMIN_PASSWORD)
    }
}

impl Broker {
    /// The address of one of `listeners` in the present run.
    pub fn listener(&self, name: &str) -> String {
        wait_for(&format!("the address of the listener {name}"), || {
            let log = self.log();
            let address =
                log.rsplit_once(&format!(" {name}://")).and_then(|(_, rest)| rest.split([',', '"', '\n']).next());
            address.map(str::to_owned).ok_or_else(|| "the greeting does not name it".to_owned())
        })
    }

    /// A raw connection that has logged in. This and the next two need [`Options::with_sasl`].
    #[track_caller]
    pub fn client_as(&self, user: &str, password: &str) -> Client {
        let mut client = Client::connect(&self.listener(SASL));
        client.log_in_plain(user, password);
        client
    }

    /// As [`Broker::try_cli`], logged in.
    pub fn try_cli_as(&self, user: &str, password: &str, args: &[&str]) -> Result<Value, String> {
        run_for_json(self.command_as(user, password, args))
    }

    #[track_caller]
    pub fn add_user(&self, name: &str, password: &str) {
        run(self.command_as(ADMIN, ADMIN_PASSWORD, &["user", "add", name]), password).success();
    }

    /// A client command with `--json`, logged in.
    pub fn command_as(&self, user: &str, password: &str, args: &[&str]) -> Command {
        let mut command = Command::new(anabranch_binary());
        command.args(args).args(["--bootstrap", &self.listener(SASL), "--json", "--sasl-user", user]);
        command.env("ANABRANCH_SASL_PASSWORD", password);
        command
    }
}
