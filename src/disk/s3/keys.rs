//! Finds a store's keys, in the environment or in the AWS credentials file. Nothing else is asked.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::LazyLock;

use rusty_s3::Credentials;
use zeroize::Zeroizing;

use crate::text;

/// Found once, since a daemon leaves the directory that it was started in.
static FILE: LazyLock<PathBuf> = LazyLock::new(|| {
    let given = variable("AWS_SHARED_CREDENTIALS_FILE").and_then(|it| std::path::absolute(it).ok());
    given.unwrap_or_else(|| {
        let home = std::env::home_dir().unwrap_or_else(|| "/".into());
        home.join(".aws/credentials")
    })
});

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|it| !it.is_empty())
}

fn assemble(find: impl Fn(&str) -> Option<String>) -> Option<Credentials> {
    let (id, secret) = (find("AWS_ACCESS_KEY_ID")?, find("AWS_SECRET_ACCESS_KEY")?);
    Some(match find("AWS_SESSION_TOKEN") {
        Some(token) => Credentials::new_with_token(id, secret, token),
        None => Credentials::new(id, secret),
    })
}

fn in_profile(file: &str, profile: &str) -> Option<Credentials> {
    let is_heading = |line: &&str| {
        let name = line.strip_prefix('[').and_then(|it| it.split_once(']'));
        name.is_some_and(|(name, _)| name.trim() == profile)
    };
    assemble(|wanted| {
        let lines = file.trim_start_matches('\u{feff}').lines().map(str::trim);
        let section = lines.skip_while(|line| !is_heading(line)).skip(1);
        let (_, value) = section
            .take_while(|line| !line.starts_with('['))
            .filter_map(|line| line.split_once('='))
            .find(|(key, _)| key.trim().eq_ignore_ascii_case(wanted))?;
        Some(value.trim().to_owned())
    })
}

/// Those of the profile. Without one those of the environment, and then of the default profile.
pub(super) fn load(profile: Option<&str>) -> io::Result<Credentials> {
    if let Some(keys) = assemble(variable).filter(|_| profile.is_none()) {
        return Ok(keys);
    }
    let default = variable("AWS_PROFILE").unwrap_or_else(|| "default".to_owned());
    let (name, path) = (profile.unwrap_or(&default), text::path(&FILE));
    let lack = match std::fs::read_to_string(&*FILE).map(Zeroizing::new) {
        Ok(file) => match in_profile(&file, name) {
            Some(keys) => return Ok(keys),
            None => format!("{path} has none under [{name}]"),
        },
        Err(error) => format!("{path} cannot be read: {error}"),
    };
    let other_way = match profile {
        Some(_) => "",
        None => ", or set them in the environment of the process that opens the pool",
    };
    Err(io::Error::new(
        ErrorKind::PermissionDenied,
        format!(
            "no keys were found: {lack}. Put aws_access_key_id and aws_secret_access_key there{other_way}"
        ),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_has_only_its_own_keys() {
        let file = "[half]\naws_access_key_id=a\n\n[ whole ] # mine\r\n# aws_access_key_id = old\r\n\
                    aws_access_key_id = b\r\nAWS_SECRET_ACCESS_KEY = c/d=\r\n";
        let keys = in_profile(file, "whole").unwrap();
        assert_eq!((keys.key(), keys.secret()), ("b", "c/d="));
        assert!(
            in_profile(file, "half")
                .or(in_profile(file, "none"))
                .is_none()
        );
    }
}
