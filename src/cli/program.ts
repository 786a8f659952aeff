import { Command, type Option } from 'commander';
import { demo } from './demo/demo.js';
import { serveOptions, type ServeOptions } from './options.js';
import { serve } from './serve.js';

export function program(version: string): Command {
  const root = new Command('cairn-csi')
    .description("A CSI driver that turns a Kubernetes node's own disk into volumes.")
    .version(version);
  const command = (name: string, about: string, options: Option[] = []): Command =>
    options.reduce((made, option) => made.addOption(option), root.command(name).description(about));

  command('serve', 'Run the driver', serveOptions()).action((options: ServeOptions) => serve(options, version));
  command('demo', 'Show the whole job on a scratch pool, through a real socket').action(() => demo(version));
  return root;
}
