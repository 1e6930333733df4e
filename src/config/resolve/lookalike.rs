//! Suggests a preset for an issuer that looks like its provider's.

use url::Url;

/// A preset, and what it would change.
struct Lookalike {
    preset: &'static str,
    /// From the issuer's host and path.
    fits: fn(&str, &str) -> bool,
    /// What goes with `preset`, if anything.
    needs: &'static str,
    gives: &'static str,
}

const LOOKALIKES: [Lookalike; 12] = [
    Lookalike {
        preset: "keycloak",
        fits: |_, path| path.rsplit('/').nth(1) == Some("realms"),
        needs: "",
        gives: "it adds the realm's roles to the groups, and refuses ID tokens",
    },
    Lookalike {
        preset: "entra",
        fits: |host, _| ["login.microsoftonline.com", "sts.windows.net"].contains(&host),
        needs: " and `tenant` in place of `issuer`",
        gives: "it takes both versions of token and reads app roles; callers are then named by `oid`",
    },
    Lookalike {
        preset: "adfs",
        fits: |_, path| ["/adfs", "/adfs/services/trust"].contains(&path),
        needs: " and `host` in place of `issuer`",
        gives: "it takes both of its issuers; callers are then named by `upn`",
    },
    Lookalike {
        preset: "okta",
        fits: |host, _| {
            [".okta.com", ".oktapreview.com", ".okta-emea.com"]
                .iter()
                .any(|end| host.ends_with(end))
        },
        needs: "",
        gives: "callers are then named by `uid`, which stays when a login is renamed",
    },
    Lookalike {
        preset: "auth0",
        fits: |host, _| host.ends_with(".auth0.com"),
        needs: "",
        gives: "it reads `permissions` as groups",
    },
    Lookalike {
        preset: "cognito",
        fits: |host, _| host.contains("cognito-idp.") && host.ends_with(".amazonaws.com"),
        needs: "",
        gives: "it reads the audience from `client_id` and the pool's groups, and refuses ID tokens",
    },
    Lookalike {
        preset: "google",
        fits: |host, _| host == "accounts.google.com",
        needs: " and a `require`",
        gives: "it takes both spellings of the issuer, and does not load while anyone can get in",
    },
    Lookalike {
        preset: "github",
        fits: |host, path| host == "token.actions.githubusercontent.com" && path.is_empty(),
        needs: " and a `require`",
        gives: "it does not load while any repository can get in",
    },
    Lookalike {
        preset: "firebase",
        fits: |host, _| host == "securetoken.google.com",
        needs: "",
        gives: "it knows where the keys are",
    },
    Lookalike {
        preset: "iap",
        fits: |host, path| host == "cloud.google.com" && path == "/iap",
        needs: "",
        gives: "it knows the token's header, and where the keys are",
    },
    Lookalike {
        preset: "cloudflare",
        fits: |host, _| host.ends_with(".cloudflareaccess.com"),
        needs: "",
        gives: "it knows the token's header and the keys; callers are then named by `email`",
    },
    Lookalike {
        preset: "kubernetes",
        fits: |host, _| host.starts_with("kubernetes.default.svc"),
        needs: "",
        gives: "it fetches the keys with the pod's own CA and token",
    },
];

/// For a provider that has no preset.
pub fn advice(issuers: &[String]) -> Option<String> {
    let fitting = |issuer: &String| {
        let url = Url::parse(issuer).or_else(|_| Url::parse(&format!("https://{issuer}"))).ok()?;
        let (host, path) = (url.host_str()?, url.path().trim_end_matches('/'));
        LOOKALIKES.iter().find(|lookalike| (lookalike.fits)(host, path))
    };
    let Lookalike { preset, needs, gives, .. } = issuers.iter().find_map(fitting)?;
    Some(format!("the issuer looks like one for `preset: {preset}`{needs}: {gives}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[apply(timed_test)]
    fn an_issuer_gets_its_own_providers_preset_or_none() {
        for (issuer, preset) in [
            ("https://id.example.com/realms/acme", "keycloak"),
            ("http://localhost:8080/auth/realms/acme/", "keycloak"),
            ("https://login.microsoftonline.com/1/v2.0", "entra"),
            ("https://sts.windows.net/1/", "entra"),
            ("http://fs.example.com/adfs/services/trust", "adfs"),
            ("https://dev-1.okta.com/oauth2/default", "okta"),
            ("https://acme.eu.auth0.com/", "auth0"),
            ("https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_a", "cognito"),
            ("accounts.google.com", "google"),
            ("https://token.actions.githubusercontent.com", "github"),
            ("https://securetoken.google.com/acme", "firebase"),
            ("https://cloud.google.com/iap", "iap"),
            ("https://acme.cloudflareaccess.com", "cloudflare"),
            ("https://kubernetes.default.svc.cluster.local", "kubernetes"),
        ] {
            let advice = advice(&[issuer.into()]).unwrap();
            assert!(advice.contains(&format!("`preset: {preset}`")), "{issuer}: {advice}");
            assert!(super::super::preset::Preset::named(preset).is_ok());
        }
        for issuer in ["https://id.example.com/realms", "https://notauth0.com", "partner", ""] {
            assert_eq!(advice(&[issuer.into()]), None, "{issuer}");
        }
    }
}
