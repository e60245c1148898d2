package launch

import (
	"context"
	_ "embed"
	"errors"
	"os"
	"os/user"
	"path/filepath"
	"syscall"
	"text/template"
)

//go:embed nginx.conf
var nginxFrame string

// Nginx adds an nginx with one worker and its files in dir, and returns once it
// listens. The inside of its http block is a template, filled in from data.
func (g *Group) Nginx(ctx context.Context, dir, http string, data any) (*Process, error) {
	me, err := user.Current()
	var files syscall.Rlimit
	if err := errors.Join(err, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files), os.MkdirAll(dir, 0o700)); err != nil {
		return nil, err
	}
	frame := template.Must(template.New("").Parse(nginxFrame))
	template.Must(frame.New("http").Parse(http))
	file, err := os.Create(filepath.Join(dir, "nginx.conf"))
	if err != nil {
		return nil, err
	}
	err = frame.Execute(file, struct {
		User, Dir string
		OpenFiles uint64
		HTTP      any
	}{me.Username, dir, files.Cur, data})
	if err := errors.Join(err, file.Close()); err != nil {
		return nil, err
	}
	p, err := g.Start("nginx", "-e", "stderr", "-p", dir, "-c", file.Name())
	if err != nil {
		return nil, err
	}
	return p, g.Await(ctx, func(context.Context) error {
		_, err := os.Stat(filepath.Join(dir, "nginx.pid"))
		return err
	})
}
