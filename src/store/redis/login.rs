//! What a new connection says first: who it is, and which database it wants.

use std::path::Path;

use fred::prelude::Config;

use super::{
    connection::Connection,
    fault::Fault,
    target::{Credentials, SecretFile},
};

/// Has no `Debug`, so that it cannot end up in a log.
pub struct Login {
    user: Option<String>,
    password: Option<String>,
    database: Option<u8>,
}

impl Login {
    /// Reads the password's file, if it has one.
    pub fn new(credentials: &Credentials, database: Option<u8>) -> Result<Self, Fault> {
        let Credentials { mut user, password, file } = credentials.clone();
        let read = |path: &Path| {
            let unreadable =
                |error| Fault::lost(format!("cannot read {}: {error}", path.display()));
            std::fs::read_to_string(path).map_err(unreadable)
        };
        let password = match file {
            Some(SecretFile::Password(path)) => {
                Some(read(&path)?.trim_end_matches(['\r', '\n']).into())
            }
            Some(SecretFile::Login(path)) => {
                let login = Credentials::parse(read(&path)?.trim());
                user = login.user.or(user);
                login.password
            }
            // A user always logs in, if need be with the empty password.
            None => password.or_else(|| user.as_ref().map(|_| String::new())),
        };
        Ok(Self { user, password, database })
    }

    pub fn of_password(password: String) -> Self {
        Self { user: None, password: Some(password), database: None }
    }

    /// Has fred log in as part of its greeting.
    pub fn config(&self) -> Config {
        let (username, password) = (self.user.clone(), self.password.clone());
        Config { username, password, database: self.database, ..Config::default() }
    }

    /// Logs in on a connection whose greeting did not reach the server.
    pub async fn perform(&self, connection: &mut Connection) -> Result<(), Fault> {
        let blame = |command: &str, fault: Fault| match fault.is_hang_up() {
            true => Fault::lost(format!(
                "the server hung up on {command}, which twemproxy does not take"
            )),
            false => fault,
        };
        match (self.user.as_deref(), self.password.as_deref()) {
            (Some(user), Some(password)) => {
                let reply = connection.call(&["AUTH", user, password]).await;
                reply.map_err(|fault| blame("a login with a user's name", fault))?
            }
            (None, Some(password)) => connection.call(&["AUTH", password]).await?,
            (_, None) => connection.call(&["PING"]).await?,
        };
        if let Some(database) = self.database {
            let reply = connection.call(&["SELECT", &database.to_string()]).await;
            reply.map_err(|fault| blame("the choice of a database", fault))?;
        }
        Ok(())
    }

    /// A server may quote a command that it does not take, whole or in part.
    pub fn hidden_in(&self, fault: Fault) -> Fault {
        let (Fault::Refused(text), Some(password)) = (&fault, &self.password) else { return fault };
        let start = &password[..password.floor_char_boundary(6)];
        if text.contains("unknown command") && text.to_lowercase().contains("auth") {
            Fault::Refused("the server does not know AUTH".into())
        } else if fault.code() == "error" && !start.is_empty() && text.contains(start) {
            Fault::Refused(
                "the server refused the login, in words that may hold the password".into(),
            )
        } else {
            fault
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_never_shows_the_password() {
        let shown = |text: &str| {
            Login::of_password("hunter2-long".into())
                .hidden_in(Fault::Refused(text.into()))
                .to_string()
        };
        for text in ["ERR unknown command 'auth', with args: 'hun'", "ERR bad token hunter2-l..."] {
            assert!(!shown(text).contains("hun"), "{text}");
        }
        assert_eq!(shown("ERR invalid password"), "ERR invalid password");
    }
}
