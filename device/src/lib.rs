//! A vhost-user virtio-blk back end that fails on command.
