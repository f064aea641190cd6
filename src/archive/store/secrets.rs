//! Keeping credentials out of messages. A store's error can quote its URL, and the body of the server's
//! answer, in which S3 repeats the key and what was signed.

use std::error::Error;

const HIDDEN: &str = "(hidden)";
const PROVIDERS: [&str; 5] = ["AWS_", "AZURE_", "GOOGLE_", "SERVICE_ACCOUNT", "IDENTITY_"];
const SECRET_WORDS: [&str; 8] =
    ["CREDENTIALS", "SERVICE_ACCOUNT", "KEY", "SECRET", "TOKEN", "PASSWORD", "SAS", "HEADER"];

pub(super) fn redact(error: &(dyn Error + 'static)) -> String {
    let mut text = error.to_string();
    // Only the last cause says why a connection has failed.
    let cause =
        std::iter::successors(error.source(), |error| (*error).source()).last().map(ToString::to_string);
    text.extend(cause.filter(|cause| !text.contains(cause)).map(|cause| format!(": {cause}")));
    let variables = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    redact_text(&text, variables)
}

fn redact_text(text: &str, variables: impl Iterator<Item = (String, String)>) -> String {
    let body = text.find(['<', '{']).unwrap_or(text.len());
    let code =
        text[body..].split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map(|(code, _)| code);
    let mut kept = format!("{} {}", &text[..body], code.unwrap_or_default());
    for (name, value) in variables {
        let is_secret = PROVIDERS.iter().any(|provider| name.starts_with(provider))
            && SECRET_WORDS.iter().any(|word| name.contains(word));
        if is_secret && value.len() >= 4 {
            kept = kept.replace(&value, HIDDEN);
        }
    }
    Vec::from_iter(kept.split_whitespace().map(without_secrets)).join(" ")
}

fn without_secrets(word: &str) -> String {
    if word.contains("AccountKey=") || word.contains("SharedAccessSignature=") {
        return HIDDEN.to_owned();
    }
    let Some((scheme, rest)) = word.split_once("://") else { return word.to_owned() };
    let rest = rest.split('?').next().unwrap_or_default();
    format!("{scheme}://{}", rest.rsplit('@').next().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_keeps_the_code_and_loses_the_body_the_signature_and_the_keys() {
        let text = "PUT https://me:pass@host/log-1?sig=abc as AKIA1234 in eu-west-1 - 403: <?xml?><Error>\
                    <Code>SignatureDoesNotMatch</Code><AWSAccessKeyId>OTHER</AWSAccessKeyId></Error>";
        let variables = [("AWS_ACCESS_KEY_ID", "AKIA1234"), ("AWS_REGION", "eu-west-1")];
        assert_eq!(
            redact_text(text, variables.into_iter().map(|(name, value)| (name.into(), value.into()))),
            "PUT https://host/log-1 as (hidden) in eu-west-1 - 403: SignatureDoesNotMatch"
        );
    }
}
