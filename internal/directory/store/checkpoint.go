package store

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/directory"
)

// A large directory also has a checkpoint: its snapshot as of one write, packed.
// That is never taken for current, and is used only if the feed leads from its
// write to the head. So a writer that knows no checkpoints, a restore or damage can
// make it useless, and not wrong. A large write brings a new one. So does a server
// or a writer that finds it useless, or far behind.
const (
	// checkpointFrom is the number of records from which a directory has one.
	checkpointFrom = 2000
	// checkpointPoll is how often a server looks for the one that another is making.
	checkpointPoll = 250 * time.Millisecond
)

// label names a checkpoint: the head that it is of, and random text. It is empty for none.
type label string

func newLabel(of head) label { return label(of.String() + " " + rand.Text()) }

// head is zero for a label that is empty or damaged.
func (l label) head() head {
	of, _ := parseHead(string(l[:max(0, strings.LastIndexByte(string(l), ' '))]))
	return of
}

// checkpoint is one in its stored form.
type checkpoint struct {
	label label
	// data ends with a checksum that covers the label too.
	data []byte
}

func (l label) checksum(packed []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE([]byte(l)), crc32.IEEETable, packed)
}

func newCheckpoint(of head, snapshot *directory.Snapshot) (checkpoint, error) {
	packed, err := snapshot.Pack()
	name := newLabel(of)
	return checkpoint{name, binary.BigEndian.AppendUint32(packed, name.checksum(packed))}, err
}

var errUselessCheckpoint = errors.New("the checkpoint is missing or damaged, or the feed does not lead from it to the head")

// fromCheckpoint returns the directory as of a state, or errUselessCheckpoint.
func (s *Store) fromCheckpoint(ctx context.Context, now state) (*directory.Builder, error) {
	from := now.checkpoint.head()
	if from == (head{}) || now.checkpoint == *s.useless.Load() {
		return nil, errUselessCheckpoint
	}
	// The feed is read first, since it is short and may have a gap.
	var since [][2]string
	err := s.backend.replay(ctx, from, now.head, func(key, value string) error {
		since = append(since, [2]string{key, value})
		return nil
	})
	var builder *directory.Builder
	if err == nil {
		err = s.backend.readCheckpoint(ctx, now.checkpoint, func(data []byte) {
			if end := len(data) - crc32.Size; end > 0 && binary.BigEndian.Uint32(data[end:]) == now.checkpoint.checksum(data[:end]) {
				builder, _ = directory.Unpack(data[:end]) // The records remain.
			}
		})
	}
	if isOutOfStep(err) || err == nil && builder == nil {
		s.useless.Store(&now.checkpoint)
		return nil, errUselessCheckpoint
	}
	for i := 0; err == nil && i < len(since); i++ {
		err = into(builder)(since[i][0], since[i][1])
	}
	return builder, err
}

func (s *Store) needsCheckpoint(c *localCopy) bool {
	of := c.checkpoint.head()
	return c.snapshot.Len() >= checkpointFrom &&
		(of.epoch != c.head.epoch || c.checkpoint == *s.useless.Load() || c.head.revision >= of.revision+s.backend.checkpointWrites())
}

// renewCheckpoint makes one of the copy, if that is needed and nobody else is doing it.
func (s *Store) renewCheckpoint(ctx context.Context) error {
	current := s.copy.Load()
	if current == nil || !s.needsCheckpoint(current) {
		return nil
	}
	unlock, err := s.backend.tryLock(ctx, checkpointTurn)
	if unlock == nil {
		return err
	}
	defer unlock()
	return s.storeCheckpoint(ctx, current)
}

// leaveCheckpoint ends a command's write. A server renews the checkpoint in the background.
func (s *Store) leaveCheckpoint(ctx context.Context) {
	if !s.serving.Load() {
		_ = s.renewCheckpoint(ctx) // It only spares the next command some time.
	}
}

// storeCheckpoint needs the checkpoint's turn.
func (s *Store) storeCheckpoint(ctx context.Context, of *localCopy) error {
	made, err := newCheckpoint(of.head, of.snapshot)
	if err != nil {
		return err
	}
	if now, err := s.backend.state(ctx); err != nil || now.checkpoint != of.checkpoint || now.head.epoch != of.head.epoch {
		return err
	}
	return s.backend.writeCheckpoint(ctx, made)
}

var errOvertaken = errors.New("another server has made a checkpoint")

// awaitCheckpointTurn keeps a fleet from all reading a large directory's records at
// once, which Redis would take minutes to serve. One server reads them and makes a
// checkpoint, and the others get errOvertaken. One that may not write reads them without the turn.
func (s *Store) awaitCheckpointTurn(ctx context.Context, useless label) (unlock func(), err error) {
	for {
		unlock, lockErr := s.backend.tryLock(ctx, checkpointTurn)
		now, err := s.backend.state(ctx)
		if err == nil && now.checkpoint != useless {
			err = errOvertaken
		}
		switch {
		case err != nil && unlock != nil:
			unlock()
			return nil, err
		case err != nil, lockErr != nil, unlock != nil:
			return unlock, err
		case !sleep(ctx, checkpointPoll):
			return nil, ctx.Err()
		}
	}
}
