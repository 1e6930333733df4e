#![no_main]

use claimgate::jose::{base64url, jwks::lenient_base64};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    invariants::proof(bytes);
    // And put into the header or the payload of a real proof, which reaches past the base64.
    if let [which, at, length, patch @ ..] = bytes {
        let proof = invariants::PROOFS[usize::from(which / 2) % invariants::PROOFS.len()];
        let mut parts: Vec<_> = proof.split('.').map(String::from).collect();
        let part = &mut parts[usize::from(which % 2)];
        let mut json = lenient_base64(part).unwrap();
        let start = usize::from(*at).min(json.len());
        json.splice(start..json.len().min(start + usize::from(*length)), patch.iter().copied());
        *part = base64url(json);
        invariants::proof(parts.join(".").as_bytes());
    }
});
