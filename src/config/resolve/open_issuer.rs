//! The issuers that give a token with any audience to callers who have nothing to do with the app.

/// An issuer whose audience says nothing about the caller, so a rule must say whose tokens count.
#[derive(Debug)]
pub struct OpenIssuer {
    preset: Option<&'static str>,
    /// One that ends in `/` or `.` has a region or a cluster after it. Any other is the whole issuer.
    issuer_starts: &'static [&'static str],
    /// Who can get a token, as the subject of a sentence.
    pub who: &'static str,
    /// The claims that say whose a token is, as claim references.
    pub naming_claims: &'static [&'static str],
    /// Whether admitting all of its callers cannot be meant, so that its preset needs a guard to load.
    pub serves_the_public: bool,
}

static OPEN_ISSUERS: [OpenIssuer; 6] = [
    OpenIssuer {
        preset: Some("google"),
        issuer_starts: &["https://accounts.google.com", "accounts.google.com"],
        who: "anyone",
        naming_claims: &["hd", "email", "sub"],
        serves_the_public: true,
    },
    OpenIssuer {
        preset: Some("github"),
        // What may follow this is an enterprise, whose tokens only its members can get.
        issuer_starts: &["https://token.actions.githubusercontent.com"],
        who: "anyone",
        naming_claims: &[
            "repository_id",
            "repository_owner_id",
            "repository",
            "repository_owner",
            "enterprise_id",
            "sub",
        ],
        serves_the_public: true,
    },
    OpenIssuer {
        preset: Some("kubernetes"),
        issuer_starts: &[
            "https://kubernetes.default.svc",
            "https://kubernetes.default.svc.",
            "kubernetes/serviceaccount",
            "https://oidc.eks.",
            "https://container.googleapis.com/",
        ],
        who: "every service account in the cluster",
        // Every namespace can have a service account of any name, so the name alone is not listed.
        naming_claims: &["/kubernetes.io/namespace", "/kubernetes.io/serviceaccount/uid", "sub"],
        serves_the_public: false,
    },
    OpenIssuer {
        preset: None,
        issuer_starts: &["https://gitlab.com"],
        who: "anyone",
        naming_claims: &[
            "project_id",
            "namespace_id",
            "project_path",
            "namespace_path",
            "groups_direct",
            "email",
            "sub",
        ],
        serves_the_public: true,
    },
    OpenIssuer {
        preset: None,
        issuer_starts: &["https://app.terraform.io"],
        who: "anyone",
        naming_claims: &[
            "terraform_organization_id",
            "terraform_organization_name",
            "terraform_workspace_id",
            "sub",
        ],
        serves_the_public: true,
    },
    OpenIssuer {
        preset: None,
        issuer_starts: &["https://agent.buildkite.com"],
        who: "anyone",
        naming_claims: &["organization_slug", "organization_id", "pipeline_id", "sub"],
        serves_the_public: true,
    },
];

impl OpenIssuer {
    pub(super) fn of(preset: Option<&str>, issuers: &[String]) -> Option<&'static Self> {
        // The issuer of an AKS cluster starts with its region.
        let is_of_aks = issuers.iter().any(|issuer| issuer.contains(".oic.prod-aks.azure.com/"));
        let preset = preset.or(is_of_aks.then_some("kubernetes"));
        OPEN_ISSUERS.iter().find(|open| match preset {
            Some(_) => preset == open.preset,
            None => super::vendor::any_is_of(issuers, open.issuer_starts),
        })
    }
}
