//! Takes from all later commands what would let them out, and what namespaces do not divide.
//!
//! The agent keeps its own capabilities, which count only inside its namespaces. Since it has more
//! than any command, none can trace it or open its descriptors.

use std::collections::BTreeMap;

use anyhow::Result;
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, setrlimit};
use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule, TargetArch,
};

/// Set in the number of a call of the x32 interface.
const X32: i64 = 0x4000_0000;

pub(crate) fn drop_all() -> Result<()> {
    use CapabilitySet as Can;
    // Root needs these to own files and to start a server as another user.
    let kept = Can::CHOWN
        | Can::DAC_OVERRIDE
        | Can::FOWNER
        | Can::FSETID
        | Can::KILL
        | Can::SETGID
        | Can::SETUID
        | Can::SETPCAP
        | Can::NET_BIND_SERVICE;
    for capability in (0..64)
        .map(|bit| Can::from_bits_retain(1 << bit))
        .filter(|it| !kept.contains(*it))
    {
        match remove_capability_from_bounding_set(capability) {
            // The kernel has no such capability.
            Err(Errno::INVAL) => {}
            removed => removed?,
        }
    }
    // At this limit the kernel does not pass a crash to the host's collector of core dumps.
    let one_byte = Rlimit {
        current: Some(1),
        maximum: Some(1),
    };
    let _ = setrlimit(Resource::Core, one_byte);

    // Keyrings and the sockets between a virtual machine and its host belong to no namespace.
    let is_vsock = SeccompCondition::new(
        0,
        SeccompCmpArgLen::Dword,
        SeccompCmpOp::Eq,
        libc::AF_VSOCK as u64,
    )?;
    let refused = [
        (libc::SYS_add_key, vec![]),
        (libc::SYS_request_key, vec![]),
        (libc::SYS_keyctl, vec![]),
        (libc::SYS_socket, vec![SeccompRule::new(vec![is_vsock])?]),
    ];
    let refused = refused
        .iter()
        .flat_map(|(call, rules)| [*call, call | X32].map(|it| (it, rules.clone())));
    let refusal = SeccompAction::Errno(libc::EPERM as u32);
    // The filter also kills a 32-bit program.
    let filter = SeccompFilter::new(
        BTreeMap::from_iter(refused),
        SeccompAction::Allow,
        refusal,
        TargetArch::x86_64,
    )?;
    Ok(seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?)
}
