import { expect } from 'chai';
import { sh, tool } from '../test/support/shell.js';

const SECRET = '[csi.v1.csi_secret]';

/** Every message and enum, nested ones included, by full name. */
function definitions({ messageType, nestedType = messageType ?? [], enumType = [] }, prefix = '') {
  return [
    ...enumType.map(({ name, value }) => [prefix + name, { value }]),
    ...nestedType.flatMap((message) => [
      [
        prefix + message.name,
        { field: message.field?.toSorted((a, b) => a.number - b.number), oneofs: message.oneofDecl },
      ],
      ...definitions(message, `${prefix}${message.name}.`),
    ]),
  ];
}

describe('csi.proto', () => {
  let ours, official;

  before(async () => {
    const flags = ['--as-file-descriptor-set', '--exclude-source-info', '-o', '-#format=json'];
    ours = JSON.parse(await sh('node_modules/.bin/buf', 'build', ...flags)).file.find(
      ({ name }) => name === 'csi.proto',
    );
    official = JSON.parse(await sh(tool('descriptor')));
  });

  it('has the official package and options', () => {
    expect(ours.package).to.equal(official.package);
    expect(ours.extension).to.have.deep.members(official.extension);
  });

  it('has every method of each service that it has', () => {
    const methods = ({ method }) => method.map((each) => ({ ...each, options: each.options ?? {} }));
    expect(ours.service.map(({ name }) => name)).to.include.members(['Identity', 'Controller', 'Node']);
    for (const service of ours.service) {
      expect(methods(service)).to.have.deep.members(
        methods(official.service.find(({ name }) => name === service.name)),
      );
    }
  });

  it('matches the official messages and enums, field by field', () => {
    const theirs = new Map(definitions(official));
    expect(definitions(ours).length).to.be.above(80);
    for (const [name, definition] of definitions(ours)) expect(definition, name).to.deep.equal(theirs.get(name));
  });

  it('has no secret but in fields named "secrets", which the driver keeps out of logs and errors', () => {
    const secrets = definitions(official).flatMap(([, { field = [] }]) =>
      field.filter(({ options }) => options?.[SECRET]),
    );
    expect([...new Set(secrets.map(({ name }) => name))]).to.deep.equal(['secrets']);
  });
});
