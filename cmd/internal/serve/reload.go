package serve

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/cmd/internal/access"
	"github.com/cairn-kv/cairn/cmd/internal/config"
)

// secure gives the server keeper's certificates and the passwords, and reads them again
// at each SIGHUP until ctx ends.
func secure(ctx context.Context, c *config.Config, keeper *access.Keeper, log hclog.Logger) error {
	if err := keeper.LoadPasswords(); err != nil {
		return err
	}
	c.Server.TLS, c.Server.Authenticate, c.Server.ReadOnly = keeper.TLS(), keeper.Authenticator(), keeper.ReadOnly
	if readableByAll(c.Access.Passwords) {
		c.Warnings = append(c.Warnings, "every user of this machine can read the password file")
	}
	if c.Access.Cert != "" && (c.UDPPort != config.PortOff || c.DraftPort != config.PortOff) {
		c.Warnings = append(c.Warnings, "UDP and the draft port are not encrypted")
	}
	files := c.Access
	onHangup(ctx, func() {
		if err := keeper.Reload(); err != nil {
			log.Error("cannot reload, so keeping what was loaded before", "error", err.Error())
		} else if files != (config.Access{}) {
			log.Info("reloaded certificates and passwords")
		}
	})
	return nil
}

func onHangup(ctx context.Context, reload func()) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-hangups:
				reload()
			}
		}
	}()
}

func readableByAll(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode()&0o004 != 0
}
