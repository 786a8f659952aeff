import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import path from 'node:path';
import { buildImage } from './images.js';
import { Node } from './node.js';
import { cache, rig } from './paths.js';
import { run, until } from './run.js';

const STOCK_IMAGES = ['pause', 'busybox', 'csi-provisioner', 'csi-snapshotter', 'csi-resizer'];

/** A two-node Kubernetes cluster in namespaces of its own. It ends with the process that started it. */
export class Cluster {
  #keeper;
  #ended;

  /** Attaches to the running cluster that keeps its state in `directory`. */
  constructor(directory) {
    this.directory = directory;
    this.nodes = [new Node(this, 'node-1'), new Node(this, 'node-2')];
  }

  /** Starts a cluster, or attaches to the one that CAIRN_CLUSTER names, which `stop` then leaves running. */
  static async start() {
    if (process.env.CAIRN_CLUSTER) return new Cluster(process.env.CAIRN_CLUSTER);
    await run([rig('prepare.sh')], { inherit: true });
    const cluster = new Cluster(await mkdtemp('/var/tmp/cairn-cluster-'));
    try {
      await cluster.#launch();
    } catch (error) {
      await cluster.stop();
      throw error;
    }
    return cluster;
  }

  async #launch() {
    // Detached, so that a signal to this process's group leaves it alive to clean up.
    this.#keeper = spawn(rig('up.sh'), {
      detached: true,
      env: { ...process.env, CAIRN_CLUSTER: this.directory, CAIRN_TEST_CACHE: cache },
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    this.#ended = once(this.#keeper, 'exit');
    const up = await Promise.race([once(this.#keeper.stdout, 'data'), this.#ended.then(() => false)]);
    if (!up) throw new Error('The control plane did not start. Set CAIRN_CLUSTER_LOGS to keep its logs');

    await Promise.all(
      this.nodes.map(async (node) => {
        await node.boot();
        for (const name of STOCK_IMAGES) await node.loadImage(path.join(cache, 'images', `${name}.tar`));
        await node.startKubelet();
      }),
    );
    await until('the default service account', () => this.get('serviceaccount', 'default'));
  }

  /** Resolves when nothing of the cluster is left. */
  async stop() {
    this.#keeper?.stdin.end();
    await this.#ended;
  }

  node(name) {
    return this.nodes.find((node) => node.name === name);
  }

  /** Runs a command on this machine's files, but in the cluster's network. Options are those of `run`. */
  run(command, options = {}) {
    const env = { ...options.env, CAIRN_CLUSTER: this.directory, CAIRN_TEST_CACHE: cache };
    return run([rig('enter.sh'), ...command], { ...options, env });
  }

  /** Starts a command like `run`, but leaves it running, in place of any earlier one of that name. */
  async startDaemon(name, command, options) {
    await this.run([rig('daemon.sh'), name, ...command], options);
  }

  async stopDaemon(name) {
    await this.run([rig('daemon.sh'), name]);
  }

  kubectl(args, options) {
    return this.run(['kubectl', ...args], options);
  }

  helm(args, options) {
    return this.run(['helm', ...args], options);
  }

  /** `kubectl get`, parsed. */
  async get(...args) {
    return JSON.parse(await this.kubectl(['get', '--output=json', ...args]));
  }

  /** Applies YAML text, or objects. */
  apply(...manifests) {
    const documents = manifests.map((manifest) => (typeof manifest === 'string' ? manifest : JSON.stringify(manifest)));
    // The leading separator stops kubectl from taking the whole for JSON.
    return this.kubectl(['apply', '--filename=-'], { input: documents.map((text) => `---\n${text}\n`).join('') });
  }

  /** Imports an image archive into both nodes. */
  async loadImage(archive) {
    await Promise.all(this.nodes.map((node) => node.loadImage(archive)));
  }

  /** Builds a Dockerfile, by default the project's, and loads the image into both nodes. */
  async buildImage(name, options) {
    const archive = path.join(this.directory, `${encodeURIComponent(name).replaceAll('%', '_')}.tar`);
    await buildImage({ ...options, name, archive });
    await this.loadImage(archive);
    await rm(archive);
  }
}
