//! Our split ring against that of the `virtio-queue` crate.

fn main() {
    faultblkd::ring_benchmark();
}
