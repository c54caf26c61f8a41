package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/cairn-kv/cairn/store/internal/damage"
)

// Install replaces the data with that of the checkpoint in dir, of any format. It logs the
// large values, and writes the rest as tables, which Pebble takes in one step. So reads
// go on meanwhile, and a crash leaves the old data or the new.
func (m machine) Install(dir string) (err error) {
	defer func() {
		if e := damage.As(err); e != nil && strings.HasPrefix(e.Path, dir) {
			err = fmt.Errorf("the data that the leader sent is damaged: %s", e.Describe())
		}
	}()
	source, err := m.store.Dir.OpenReader(context.Background(), dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, source.Close()) }()
	p, err := readPosition(source.Index)
	if err != nil || p.index <= m.position.index {
		return err
	}
	imported := m.store.Dir.Log.BeginImport()
	defer imported.End()
	tables, err := source.WriteTables(context.Background(), dir, imported.Record)
	if err != nil {
		return source.Explain(err)
	}
	_, _ = m.store.Tier.InvalidateAll(written(p.commit)) // which cannot fail; misses now wait for the new data
	err = imported.Ingest(context.Background(), tables)
	if err := cmp.Or(err, m.store.Pipeline.Err()); err != nil {
		m.jump(m.position)
		return err
	}
	m.jump(p)
	m.store.Follower.Installed()
	return nil
}
