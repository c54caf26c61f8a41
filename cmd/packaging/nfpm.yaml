# "make dist" installs into bin/dist/root, and this packs that.
name: cairn
version: ${VERSION}
arch: ${GOARCH}
section: database
maintainer: Cairn maintainers
description: |
  persistent, ordered key-value server that speaks memcache
  Stock memcache clients work unchanged, every acknowledged write is on disk,
  and range commands read or change all the keys between two bounds.
# The binary is static, so it needs no libc6. The scripts need useradd and deb-systemd-invoke.
depends: [passwd, init-system-helpers]
suggests: [db5.3-util]
contents:
  - {src: bin/dist/root/usr, dst: /usr, type: tree}
  - {src: cmd/packaging/cairn.service, dst: /lib/systemd/system/cairn.service}
  - {src: cmd/packaging/cairn.yaml, dst: /etc/cairn/cairn.yaml, type: config|noreplace}
scripts:
  postinstall: cmd/packaging/postinst
  preremove: cmd/packaging/prerm
  postremove: cmd/packaging/postrm
